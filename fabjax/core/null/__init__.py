"""This package gives a statistic's null distribution by quadrature, sampling or permutation."""
