import numpy as np
import pytest
from manufactured import manufactured


@pytest.mark.slow
def test_nine_estimates_in_ten_lie_between_half_and_three_times_the_error():
    ratios = np.array([list(manufactured(seed).ratios().values()) for seed in range(6)])
    assert ((ratios > 0.5) & (ratios < 3)).mean() >= 0.9
