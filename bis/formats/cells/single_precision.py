"""Numbers that a program kept in single precision and wrote with too many digits, as 6.59999990463257 for 6.6."""

import numpy as np
import pyarrow as pa

from bis.stats.arrays import Floats, Integers, Mask

_SURE_DIGITS = 6  # single precision gives back every number of so many digits
_PLAIN_DIGITS = 7  # a number of so many has no surplus ones
_COMPUTED_DIGITS = 12  # nobody types so many
_MOST_DIGITS = 14  # programs differ in those that follow
_SINGLE_ERROR = 6e-8  # relative: half of the last of its 24 bits
_DOUBLE_NOISE = 1e-13  # relative: what arithmetic in double precision leaves, as in 44.9999999999998
_LEAST_SURPLUS_DIGITS = 7
"""Each surplus digit of a true double fits by chance once in ten times, so this many do once in ten million."""
_FACTORS = (1, 10, 100, 1000, 0.1, 0.01, 0.001)
"""The numbers may have been put in another unit afterwards: 0.1 m has then become 10.0000001490116 cm."""
_MOST_AVERAGED = 9
_TRIED_FIRST = 50  # which rule out nearly every column of doubles, however long


def as_first_written(numbers: Floats) -> Floats:
    """The different numbers of one column, without the digits that single precision added to them.

    If any of them cannot have come about in that way, they all stay as they are.

    >>> as_first_written(np.array([6.59999990463257, 8.0, 7.1])).tolist()
    [6.6, 8.0, 7.1]
    >>> as_first_written(np.array([6.59999990463257, 7.123456789012])).tolist()
    [6.59999990463257, 7.123456789012]
    """
    with np.errstate(all="ignore"):  # for the numbers that are empty, zero or beyond single precision
        has_fraction = np.isfinite(numbers) & (numbers != np.rint(numbers))
        is_long = has_fraction & ~_fit_in(_leading(numbers), _PLAIN_DIGITS, _DOUBLE_NOISE)
        long_numbers = numbers[is_long]
        if not is_long.any() or _shortened(long_numbers[:_TRIED_FIRST]) is None:
            return numbers
        short_numbers = _shortened(long_numbers)
        if short_numbers is None or _are_binary_fractions(long_numbers, short_numbers):
            return numbers
        if all(_surplus_digits(long_numbers / factor) < _LEAST_SURPLUS_DIGITS for factor in _FACTORS):
            return numbers
    restored = numbers.copy()
    restored[is_long] = short_numbers
    return restored


def _shortened(numbers: Floats) -> Floats | None:
    """What each number was before single precision, or None if that does not explain them all.

    One that was then converted or averaged is no longer a number of single precision, but may be as near to a short
    one. A mean that is not, such as 8.03333314259847, stays as it is.
    """
    is_single = _is_single(numbers)
    shortest = _shortest_singles(numbers)
    if is_single.all():
        return shortest
    is_computed = _digit_counts(numbers) >= _COMPUTED_DIGITS
    is_near_short = is_computed & _fit_in(_leading(numbers), _SURE_DIGITS, _SINGLE_ERROR)
    if not (is_single | is_near_short | (is_computed & _is_mean_of_singles(numbers))).all():
        return None
    rounded = np.array([f"{number:.{_SURE_DIGITS}g}" for number in numbers.tolist()], float)
    return np.select([is_near_short, is_single], [rounded, shortest], numbers)


def _is_mean_of_singles(numbers: Floats) -> Mask:
    """Flag those of which a small multiple is a sum of numbers of single precision, and no plain one, as for 1/3."""
    last_bit = np.abs(np.spacing(numbers.astype(np.float32))) / 4  # that of a smaller term is finer
    is_mean = np.zeros(len(numbers), bool)
    for count in range(2, _MOST_AVERAGED + 1):
        total = count * np.abs(numbers)
        is_whole_bits = np.abs(total - np.rint(total / last_bit) * last_bit) <= 1e-14 * total
        is_mean |= is_whole_bits & ~_fit_in(_leading(total), _PLAIN_DIGITS, _DOUBLE_NOISE)
    return is_mean


def _are_binary_fractions(numbers: Floats, short_numbers: Floats) -> bool:
    """Counts of 1/256 or the like are exact in either precision. Unlike rounded numbers, they end in empty bits."""
    last_bits = numbers.astype(np.float32).view(np.uint32) & 0b11
    return not last_bits.any() and bool(_digit_counts(short_numbers).max() > _SURE_DIGITS)


def _surplus_digits(numbers: Floats) -> int:
    """How many digits single precision accounts for, in those numbers that it explains exactly."""
    singles = numbers[_is_single(numbers)]
    return int((_digit_counts(singles) - _digit_counts(_shortest_singles(singles))).sum())


def _shortest_singles(numbers: Floats) -> Floats:
    """For each, the number with the fewest digits that is the same in single precision."""
    return np.asarray(pa.array(numbers.astype(np.float32)).cast(pa.string()).cast(pa.float64()))


def _is_single(numbers: Floats) -> Mask:
    """Flag the numbers of single precision, rounded to the digits that they have."""
    last_place = _first_place(numbers) * 10.0 ** (1 - _digit_counts(numbers))
    return np.asarray(np.abs(numbers - numbers.astype(np.float32)) <= 0.6 * last_place)  # a half, and some play


def _first_place(numbers: Floats) -> Floats:
    """What the first digit of each number counts: 100 for 345.6."""
    return np.asarray(10.0 ** np.floor(np.log10(np.abs(numbers))))


def _leading(numbers: Floats) -> Floats:
    """The digits of each number, with the point after the first: 3.456 for 345.6."""
    return np.asarray(np.abs(numbers) / _first_place(numbers))


def _fit_in(leading: Floats, digit_count: int, relative_error: float = 1e-15) -> Mask:
    """Flag those that have at most so many digits, but for an error."""
    digits = leading * 10.0 ** (digit_count - 1)
    return np.asarray(np.abs(digits - np.rint(digits)) <= relative_error * digits)


def _digit_counts(numbers: Floats) -> Integers:
    """The number of significant digits of each, up to the most that are compared."""
    leading = _leading(numbers)
    counts = np.full(len(numbers), _MOST_DIGITS)
    for digit_count in range(1, _MOST_DIGITS):
        counts -= _fit_in(leading, digit_count)
    return counts
