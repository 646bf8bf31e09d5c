"""The four families of designs in the benchmark of Bartoš, Pawel and Siepe (arXiv:2510.19489)."""
