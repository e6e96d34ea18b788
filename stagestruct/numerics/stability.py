"""Whether a matrix is stable, without an eigenvalue solver."""

from jaxtyping import Bool

from stagestruct.arrays import Array, LaneFloats, LaneInts, LaneMask, LaneMatrices
from stagestruct.numerics.control import barrier, loop, module_of, only_if
from stagestruct.numerics.linear import diagonal, identity, invert, product

# Resolves real parts down to about 1e-10 of the matrix's norm; rounding grows alike.
_SQUARINGS = 36
# The proofs need a norm below 1, or a trace above the size. This factor leaves room for rounding.
_MARGIN = 2
# Scaled to a norm below 1, `I - a` can be inverted without pivoting.
_SCALED_NORM = 0.9


def verdict(a: LaneMatrices, wanted: LaneMask) -> LaneInts:
    """1 where all eigenvalues have negative real parts, -1 where one is positive, 0 if unsure.

    The Cayley transform maps the left half-plane into the unit disc. It is squared until its norm
    is below 1, or its trace too large for eigenvalues in the disc. Either is a proof, and unlike
    Routh-Hurwitz this loses no digits when time scales differ.
    """
    xp, size = module_of(a), len(a)
    eye = identity(size)

    def norm(m: LaneMatrices) -> LaneFloats:
        return xp.abs(m).sum(1).max(0)

    def unsure(state: tuple[Array, Array, Array]) -> Array:
        count, _, answer = state
        return (count < _SQUARINGS) & (wanted & (answer == 0)).any()

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, m, answer = state
        for _ in range(3):
            m = barrier(product(m, m))
        grows = xp.abs(diagonal(m).sum(0)) > _MARGIN * size
        found = xp.where(norm(m) < 1 / _MARGIN, 1, xp.where(grows, -1, 0)).astype(xp.int8)
        return count + 3, m, xp.where(answer == 0, found, answer)

    def decide() -> Array:
        cayley = 2 * invert(eye - a * (_SCALED_NORM / norm(a))) - eye
        return loop(unsure, square, (xp.int32(0), cayley, nothing), xp)[2]

    nothing = xp.zeros(wanted.shape, xp.int8)
    return only_if(wanted.any(), decide, nothing)


def growing(a: LaneMatrices) -> Bool[Array, "n lanes"]:
    """For a matrix with no negative entry off its diagonal: flags in each block that is unstable.

    Such a block is stable exactly if elimination meets only negative pivots.
    """
    xp, flags = module_of(a), []
    for _ in range(len(a)):
        stable = a[0, 0] < 0
        flags.append(~stable)
        a = a[1:, 1:] - a[1:, :1] * (a[0, 1:] * xp.where(stable, 1 / a[0, 0], 0.0))
    return xp.stack(flags)
