import signal

import pytest

from decomp_lqr_ros.interrupts import ctrl_c_deferred


def test_a_ctrl_c_takes_effect_after_the_call_that_it_came_in():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    finished = False
    try:
        with pytest.raises(KeyboardInterrupt), ctrl_c_deferred():
            signal.raise_signal(signal.SIGINT)
            finished = True
    finally:
        signal.signal(signal.SIGINT, before)
    assert finished
