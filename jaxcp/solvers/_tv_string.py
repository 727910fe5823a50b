"""The total-variation prox on a CPU, as a taut string.

The running sum of the solution is the shortest path through a tube around the running sum of the
data, whose radius at each gap is that gap's weight. The levels are the slopes of that path, and
the changes are the knots at which it touches a wall.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.solvers._loops import cond, fori_loop, read, read_block, while_loop, write, write_block
from jaxcp.solvers._paths import native
from jaxcp.solvers._twofold import exact_sum

# Levels are written this many samples at a time; the next segment overwrites the excess.
_BLOCK = 16
# A loop step costs more than a sample's arithmetic, so the look ahead takes several at once.
_STRIDE = 8
# Strides pay when looks are usually at least this long.
_WORTH_STRIDING = 20
# Noisy data are read about twice each. Past this many times, keeping the hulls is cheaper.
_READS_PER_SAMPLE = 16


class _Tube(NamedTuple):
    y: Float[Array, " n"]
    weight: Float[Array, "*gaps"]
    widths: Float[Array, " n"] | None

    def radius(self, boundary: Array) -> Array:
        """The weight of the gap after `boundary` samples. The string is pinned at the far end."""
        inner = self.weight if self.weight.ndim == 0 else read(self.weight, boundary - 1)
        return jnp.where(boundary < len(self.y), inner, 0)

    def ahead(self, seen: Array, count: int) -> tuple[Any, Any, Any]:
        """Values, widths and following radii of the next samples. Only a single one may be last."""
        widths = [1] * count if self.widths is None else read_block(self.widths, seen, count)
        if count == 1:
            radii: Any = [self.radius(seen + 1)]
        elif self.weight.ndim == 0:
            radii = [self.weight] * count
        else:
            radii = read_block(self.weight, seen, count)
        return read_block(self.y, seen, count), widths, radii

    def width(self, sample: Array) -> Array:
        return jnp.ones((), self.y.dtype) if self.widths is None else read(self.widths, sample)


class _String(NamedTuple):
    """The solution up to the last knot found."""

    x: Float[Array, " n"]
    knot: Array
    height: Array  # above the middle of the tube: plus or minus its radius
    level: Array
    rounding: Array  # a bound on the error of `level`

    def extended(self, knot: Array, height: Array, level: Array, size: Array) -> "_String":
        """With one more segment, whose level was computed from terms as large as `size`."""
        rounding = jnp.finfo(level.dtype).eps * size
        # Tied data touch the wall without bending there. Rounding must not make that a change.
        jump = jnp.where(self.height > 0, level - self.level, self.level - level)
        level = jnp.where(
            (self.height != 0) & (jump <= rounding + self.rounding), self.level, level
        )
        return _String(_filled(self.x, self.knot, knot, level), knot, height, level, rounding)


def _filled(x: Array, start: Array, end: Array, level: Array) -> Array:
    """`x` with `level` from `start` to `end`, and perhaps a little further."""
    if len(x) > _BLOCK:
        start, x = while_loop(
            lambda s: (s[0] < end) & (s[0] <= len(x) - _BLOCK),
            lambda s: (s[0] + _BLOCK, write_block(s[1], s[0], jnp.full(_BLOCK, level))),
            (start, x),
        )
    return fori_loop(start, end, lambda i, x: write(x, i, level), x)


def _unstarted(x: Array) -> _String:
    zero = jnp.zeros((), x.dtype)
    return _String(x, jnp.int32(0), zero, zero, zero)


@native
def taut_string(
    y: Float[Array, " n"], weight: Float[Array, "*gaps"], widths: Float[Array, " n"] | None
) -> Float[Array, " n"]:
    """The prox in O(n): by rescanning while that stays cheap, and otherwise by convex hulls."""
    tube, n = _Tube(y, weight, widths), len(y)
    string = _by_rescanning(tube)
    return cond(string.knot < n, lambda x: _by_hulls(tube, x), lambda x: x, string.x)


def _by_rescanning(tube: _Tube) -> _String:
    """Find each knot by a fresh look ahead (Condat 2013). Gives up on smooth data."""
    n = len(tube.y)

    def affordable(state: tuple[_String, Array, Array]) -> Array:
        string, reads, _ = state
        allowance = _READS_PER_SAMPLE * (string.knot.astype(reads.dtype) + n / 4)
        return (string.knot < n) & (reads <= allowance)

    def add_segment(state: tuple[_String, Array, Array]) -> tuple[_String, Array, Array]:
        string, reads, usual_look = state
        extended, seen = _next_segment(tube, string, usual_look)
        look = (seen - string.knot).astype(reads.dtype)
        return extended, reads + look, usual_look + (look - usual_look) / 8

    start = _unstarted(jnp.zeros_like(tube.y)), jnp.float32(0), jnp.float32(_WORTH_STRIDING)
    return while_loop(affordable, add_segment, start)[0]


class _Cone(NamedTuple):
    """The slopes from the last knot that stay in the tube as far as `seen`, and what set them."""

    seen: Array
    rise: tuple[Array, ...]
    run: tuple[Array, ...]
    low: Array
    low_at: Array
    high: Array
    high_at: Array

    def is_open_before(self, stop: int) -> Array:
        return (self.seen < stop) & (self.low <= self.high)


def _next_segment(tube: _Tube, string: _String, usual_look: Array) -> tuple[_String, Array]:
    """Narrow the cone until it closes. Also returns how far that had to look."""
    n, dtype = len(tube.y), tube.y.dtype
    # Sums are taken about the first sample, so that an offset costs no precision.
    origin = read(tube.y, string.knot)

    def narrow(cone: _Cone, count: int = 1) -> _Cone:
        seen, rise, run, low, low_at, high, high_at = cone
        values, widths, radii = tube.ahead(seen.astype(jnp.uint32), count)
        length = (seen - string.knot).astype(dtype)
        # These steps are floats because a choice between integers compiles to a branch, which
        # noisy data would mispredict.
        raised = lowered = jnp.full((), -2 * n, dtype)
        for step, (value, width, radius) in enumerate(zip(values, widths, radii, strict=True), 1):
            rise = _add(rise, width * (value - origin))
            if tube.widths is None:
                length += 1
            else:
                run = _add(run, width)
                length = _total(run)
            inverse = 1 / length
            floor = (_total(rise) - (string.height + radius)) * inverse
            ceiling = (_total(rise) - (string.height - radius)) * inverse
            here = jnp.full((), step, dtype)
            raised = lax.select(floor >= low, here, raised)
            lowered = lax.select(ceiling <= high, here, lowered)
            low, high = (
                lax.select(floor > low, floor, low),
                lax.select(ceiling < high, ceiling, high),
            )
        low_at = jnp.maximum(low_at, seen + raised.astype(jnp.int32))
        high_at = jnp.maximum(high_at, seen + lowered.astype(jnp.int32))
        return _Cone(seen + count, rise, run, low, low_at, high, high_at)

    zero = (jnp.zeros((), dtype),) * (2 if dtype == jnp.float32 else 1)
    infinity, first = jnp.full((), jnp.inf, dtype), string.knot + 1
    cone = _Cone(string.knot, zero, zero, -infinity, first, infinity, first)
    if n > _STRIDE:
        # The stride in which the cone closes is taken back, and walked sample by sample.
        def stride(cone: _Cone) -> _Cone:
            return while_loop(
                lambda pair: pair[1].is_open_before(n - _STRIDE),
                lambda pair: (pair[1], narrow(pair[1], _STRIDE)),
                (cone, cone),
            )[0]

        cone = cond(usual_look >= _WORTH_STRIDING, stride, lambda cone: cone, cone)
    seen, _, _, low, low_at, high, high_at = while_loop(lambda c: c.is_open_before(n), narrow, cone)
    # The bound that moved last crossed the other, so the string bends where the other was set.
    falls, knot = low_at < high_at, jnp.minimum(low_at, high_at)
    slope, radius = jnp.where(falls, low, high), tube.radius(knot)
    size = jnp.abs(origin) + 2 * jnp.abs(slope)
    return string.extended(knot, jnp.where(falls, -radius, radius), origin + slope, size), seen


def _add(total: tuple[Array, ...], term: Array) -> tuple[Array, ...]:
    """A running sum; a second part, if there is one, collects what the first rounds away."""
    rounded = total[0] + term
    if len(total) == 1:
        return (rounded,)
    return rounded, total[1] + (term - (rounded - total[0]))


def _total(parts: tuple[Array, ...]) -> Array:
    return sum(parts[1:], parts[0])


def _by_hulls(tube: _Tube, x: Array) -> Array:
    """Keep the hulls of both walls as seen from the last knot. Each point enters them once."""
    n, dtype = len(tube.y), tube.y.dtype
    origin = tube.y[0]
    rises = _running_sums(lambda i: tube.width(i) * (read(tube.y, i) - origin), n, dtype)
    runs = None if tube.widths is None else _running_sums(tube.width, n, dtype)

    def slope(start: Array, height: Array, end: Array, side: int) -> Array:
        run = (end - start).astype(dtype) if runs is None else _between(runs, start, end)
        return (_between(rises, start, end) + (side * tube.radius(end) - height)) / run

    def admit(point: Array, side: int, string: _String, own: Any, other: Any) -> Any:
        """Add a point of the upper (+1) or lower (-1) wall. A hull is `points[front:back]`."""
        points, slopes, front, back = own
        other_points, other_slopes, other_front, other_back = other

        def slope_from_hull(back: Array) -> Array:
            last = read(points, back - 1)
            start = jnp.where(back > front, last, string.knot)
            height = jnp.where(back > front, side * tube.radius(last), string.height)
            return slope(start, height, point, side)

        back, incoming = while_loop(
            lambda s: (s[0] > front) & (side * read(slopes, s[0] - 1) >= side * s[1]),
            lambda s: (s[0] - 1, slope_from_hull(s[0] - 1)),
            (back, slope_from_hull(back)),
        )

        def crosses(state: Any) -> Array:
            _, first, incoming = state
            in_the_way = side * incoming < side * read(other_slopes, first)
            earlier = read(other_points, first) < point
            return (back == front) & (first < other_back) & earlier & in_the_way

        def bend(state: Any) -> Any:
            string, first, _ = state
            knot = read(other_points, first)
            string = extend(string, knot, -side * tube.radius(knot), read(other_slopes, first))
            return string, first + 1, slope(knot, string.height, point, side)

        string, other_front, incoming = while_loop(crosses, bend, (string, other_front, incoming))
        own = write(points, back, point), write(slopes, back, incoming), front, back + 1
        return string, own, (other_points, other_slopes, other_front, other_back)

    def extend(string: _String, knot: Array, height: Array, slope: Array) -> _String:
        return string.extended(knot, height, origin + slope, jnp.abs(origin) + 2 * jnp.abs(slope))

    def step(point: Array, state: Any) -> Any:
        string, upper, lower = admit(point, 1, *state)
        string, lower, upper = admit(point, -1, string, lower, upper)
        return string, upper, lower

    empty = jnp.zeros(n, jnp.int32), jnp.zeros(n, dtype), jnp.int32(0), jnp.int32(0)
    string, _, _ = fori_loop(1, n + 1, step, (_unstarted(x), empty, empty))
    # Both walls meet at the end, so one straight piece is left.
    end = jnp.int32(n)
    return extend(string, end, string.height, slope(string.knot, string.height, end, 1)).x


def _running_sums(term: Any, n: int, dtype: Any) -> tuple[Array, Array]:
    """Prefix sums of `term(i)` in two parts, which together have twice the dtype's precision."""

    def step(i: Array, state: Any) -> Any:
        (high, low), (highs, lows) = state
        high, error = exact_sum(high, term(i))
        high, low = exact_sum(high, low + error)
        return (high, low), (write(highs, i + 1, high), write(lows, i + 1, low))

    zero, zeros = jnp.zeros((), dtype), jnp.zeros(n + 1, dtype)
    return fori_loop(0, n, step, ((zero, zero), (zeros, zeros)))[1]


def _between(sums: tuple[Array, Array], start: Array, end: Array) -> Array:
    high, low = (read(part, end) - read(part, start) for part in sums)
    return high + low
