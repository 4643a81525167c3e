"""The runner computes a sweep's chunks on devices or a cluster, and keeps them in a folder."""
