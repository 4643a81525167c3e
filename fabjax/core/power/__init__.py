"""Critical values, and the power of each test."""
