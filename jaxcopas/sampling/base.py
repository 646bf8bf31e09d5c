"""The base class, for export. It lives with the likelihood, which imports no member."""

from jaxcopas.likelihood.outcomes import Sampling as Sampling
