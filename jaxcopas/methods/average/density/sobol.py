"""Sobol's points, the same as SciPy's. Importing scipy.stats takes longer than an average."""

import numpy as np

BITS = 30
# Joe and Kuo's (2008) primitive polynomial and first direction numbers, from the second dimension.
_TABLE = (
    (0b11, (1,)),
    (0b111, (1, 3)),
    (0b1011, (1, 3, 1)),
    (0b1101, (1, 1, 1)),
    (0b10011, (1, 1, 3, 3)),
    (0b11001, (1, 3, 5, 13)),
    (0b100101, (1, 1, 5, 5, 17)),
    (0b101001, (1, 1, 5, 5, 5)),
    (0b101111, (1, 1, 7, 11, 19)),
    (0b110111, (1, 1, 5, 1, 1)),
    (0b111011, (1, 1, 1, 3, 11)),
    (0b111101, (1, 3, 5, 5, 31)),
)


def _direction_numbers(polynomial: int, first: tuple[int, ...]) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < BITS:
        new = numbers[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                new ^= numbers[-lag] << lag
        numbers.append(new)
    return numbers


def digits(size: int, count: int) -> np.ndarray:
    """The first `count` points in `size` dimensions, times 2**BITS. `count` is a power of 2."""
    if size > 1 + len(_TABLE):
        from scipy.stats import qmc

        return (qmc.Sobol(size, scramble=False, bits=BITS).random(count) * 2**BITS).astype(int)
    numbers = np.array([[1] * BITS, *(_direction_numbers(*row) for row in _TABLE[: size - 1])])
    points = np.zeros((1, size), int)
    for bit in range(count.bit_length() - 1):
        points = np.vstack([points, points[::-1] ^ (numbers[:, bit] << (BITS - 1 - bit))])
    return points


def uniform_points(size: int, count: int) -> np.ndarray:
    """Of shape (size, count). A fixed shift of their digits moves them off 0 and 1/2."""
    shift = (np.sqrt(np.arange(size) + np.pi) % 1 * 2**BITS).astype(int)
    return ((digits(size, count) ^ shift).T + 0.5) / 2**BITS
