"""The threads that kernels run on."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from marl_zoo.kernels import helpers
from marl_zoo.kernels.lanes import repeat
from marl_zoo.kernels.native import compile_kernels
from marl_zoo.kernels.schedules import Schedule

WIDTH = 6
STAGES = 300


def write_next_row(table, _, low, high):
    """Each cell adds its two upper neighbours to itself, so a repeat or a wrong order shows."""

    def cell(n):
        (table + n * 8).store(table[n] + table[n - WIDTH] + table[n - WIDTH + 1] + 1)

    repeat(low, high, cell)


def fill(threads):
    (kernel,) = compile_kernels([write_next_row])
    table = np.zeros((STAGES + 1, WIDTH), np.int64)
    cells = np.arange(table.size).reshape(table.shape)[1:, :-1].ravel()
    calls = np.array([(kernel.address, table.ctypes.data, n, n + 1) for n in cells])
    Schedule.in_stages(calls, cells, cells // WIDTH).run([table] * threads)
    return table


def expected():
    table = np.zeros((STAGES + 1, WIDTH), np.int64)
    for row in range(STAGES):
        table[row + 1, :-1] = table[row, :-1] + table[row, 1:] + 1
    return table


@pytest.mark.parametrize("threads", [1, 2, 3, 9])
def test_every_task_runs_once_and_after_the_stages_before_it(threads):
    for _ in range(5):
        np.testing.assert_array_equal(fill(threads), expected())


def test_the_work_is_done_though_no_helper_wakes(monkeypatch):
    monkeypatch.setattr(helpers._Helper, "wake", lambda helper: None)
    with ThreadPoolExecutor(1) as fresh:  # Its helpers have never been awake.
        np.testing.assert_array_equal(fresh.submit(fill, 3).result(), expected())


def test_several_callers_do_not_mix_their_work():
    with ThreadPoolExecutor(3) as callers:
        for table in callers.map(fill, [2] * 12):
            np.testing.assert_array_equal(table, expected())


def test_an_idle_helper_goes_to_sleep():
    fill(2)
    (helper,) = helpers._helpers(1)
    assert helper._attending.exception(timeout=60) is None


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_helpers_of_its_own():
    fill(2)
    with multiprocessing.get_context("fork").Pool(1) as child:
        np.testing.assert_array_equal(child.apply_async(fill, [2]).get(60), expected())
