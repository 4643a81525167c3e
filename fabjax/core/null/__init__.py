"""The null distribution of a statistic: by quadrature, by sampling and by permutation."""
