# One line registers a likelihood. Studies with its measure and its figures then get it by default.
from .base import Sampling as Sampling
from .odds_ratio import OddsRatio as OddsRatio
from .rate_ratio import RateRatio as RateRatio
from .risk_ratio import RiskRatio as RiskRatio
from .smd import SMD as SMD
