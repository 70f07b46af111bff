"""The CEC 2006 problems that the benchmark uses, and the competition's rules."""

SOLVABLE = [f"g{number:02}" for number in range(1, 25) if number not in (20, 22)]
EQ_TOL = 1e-4
SUCCESS = 1e-4  # how far above the best known f a run may end
BUDGET = 500_000
PENALTY = 1e6  # for peers that take no constraints: the weight of the summed violation
SLSQP_SET_UP = (
    "SLSQP works in the unit box with forward differences, with f scaled by its first slope and each equality as a "
    "band, and aims 1e-9 inside every constraint."
)
MIXED_BUDGET = 50_000  # evaluations of a run on a mixed-integer problem
