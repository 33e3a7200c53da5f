"""Counter-based random numbers: a hash of (key, agent, index, sample), with no state.

Saved runs resume through these functions, so their values are, up to rounding, part of the format.
"""

import functools
from typing import Any

import numpy as np

from marl_zoo.kernels.functions import bits_of, from_bits
from marl_zoo.kernels.lanes import FLOAT, LANES, WORD, Lanes, constant, repeat
from marl_zoo.kernels.native import Kernel, kernel_if_possible
from marl_zoo.kernels.normal import size_beyond
from marl_zoo.kernels.threads import launch

_ALL = 2**64 - 1


def derive(key: Any, counter: Any) -> Any:
    """The key of one branch of `key`: the counter-th output of SplitMix64 started there.

    It takes Python integers, arrays of uint64, or 64-bit `Lanes`.
    """
    z = (key + (counter + 1) * 0x9E3779B97F4A7C15) & _ALL
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _ALL
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _ALL
    return z ^ (z >> 31)


def branch(key: int, first: int, second: int) -> int:
    """Two levels of `derive`, as a signed 64-bit number."""
    return (derive(derive(int(key), int(first)), int(second)) ^ 2**63) - 2**63


def _words(key: Lanes, samples: Lanes) -> Lanes:
    """32 random bits for each lane's sample."""
    return _mix(samples, key.cast("trunc", WORD), (key >> 32).cast("trunc", WORD))


def _mix(samples: Any, low: Any, high: Any) -> Any:
    """With the two halves of a key. All are 32-bit `Lanes`, or arrays of uint32."""
    x = samples + low
    x = (x ^ (x >> 17)) * 0xED5AD4BB
    x = ((x ^ (x >> 11)) + high) * 0xAC4C1B51
    x = (x ^ (x >> 15)) * 0x31848BAB
    return x ^ (x >> 14)


def uniform(key: Lanes, samples: Lanes) -> Lanes:
    """In the open interval (0, 1)."""
    return ((_words(key, samples) >> 9).cast("sitofp", FLOAT) + 0.5) * 2.0**-23


def normal(key: Lanes, samples: Lanes) -> Lanes:
    """By the inverse distribution function: one bit of sign, 31 of tail mass, so |z| < 6.4."""
    words = _words(key, samples)
    beyond = ((words >> 1).cast("sitofp", FLOAT) + 0.5) * 2.0**-31
    return from_bits(bits_of(size_beyond(beyond)) ^ (words << 31))


def draw(
    key: int, agents: np.ndarray, start: np.ndarray, first: int, gaussian: bool, out: np.ndarray
) -> None:
    """Fill out[row, block, lane], of any strides, for the samples from `first` on.

    `agents` holds the numbers by which the owners of the rows are keyed.
    """
    blocks = out.shape[1]
    if kernel := _draw(gaussian):
        launch(kernel, start, blocks, key, agents, first, out, blocks, *out.strides[:2])
    else:
        samples = first + np.arange(blocks * LANES)
        out[...] = _draw_in_numpy(key, agents, start, samples, gaussian).reshape(out.shape)


def _draw_in_numpy(
    key: int, agents: np.ndarray, start: np.ndarray, samples: np.ndarray, gaussian: bool
) -> np.ndarray:
    """[row, sample]: the same numbers, up to rounding, on a machine with no kernels."""
    from scipy.special import ndtri  # Here, because it is slow to import and seldom needed.

    sizes = np.diff(start)
    place = np.arange(start[-1]) - np.repeat(start[:-1], sizes)
    agent_keys = derive(key & _ALL, np.repeat(agents, sizes).astype(np.uint64))
    keys = derive(agent_keys, place.astype(np.uint64))[:, None]
    words = _mix(samples.astype(np.uint32), keys.astype(np.uint32), (keys >> 32).astype(np.uint32))
    if not gaussian:
        return ((words >> 9) + 0.5) * 2.0**-23
    size = -ndtri(((words >> 1) + 0.5) * 2.0**-32)
    return np.where(words & 1, -size, size)


@functools.cache
def _draw(gaussian: bool) -> Kernel | None:
    def write(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
        start, key, agents, first, out, blocks, row_stride, block_stride = map(
            words.__getitem__, range(8)
        )

        def agent(i: Lanes) -> None:
            agent_key = derive(key, agents[i])
            top = start[i]

            def row(r: Lanes) -> None:
                row_key = derive(agent_key, r - top)
                place = out + r * row_stride

                def block(b: Lanes) -> None:
                    lanes = constant(b.to, WORD, list(range(LANES)))
                    samples = lanes + (first + b * LANES).cast("trunc", WORD)
                    drawn = (normal if gaussian else uniform)(row_key, samples)
                    (place + b * block_stride).store(drawn)

                repeat(0, blocks, block)

            repeat(top, start[i + 1], row)

        repeat(low, high, agent)

    return kernel_if_possible(write)
