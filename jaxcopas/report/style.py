"""What the plots share."""

from jaxcopas.data.errors import printable

# Okabe and Ito's colours, which stay distinct with colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SYMBOLS = {
    "theta": "θ",
    "tau": "τ",
    "rho": "ρ",
    "N": "N",
    "alpha": "α",
    "gamma1": "γ1",
    "gamma2": "γ2",
}


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")
