import pytest
from scripts import numbers


def test_quick_run_agrees_with_the_paper(run):
    output = run("paper", "--quick", pictures=7)

    def measured(words):
        return numbers(output, words)[0]

    # With the paper's printed scale, the variance would be far from one.
    assert measured("Mean of the scaled") == pytest.approx(0, abs=0.03)
    assert measured("Variance of the scaled") == pytest.approx(1, abs=0.04)
    assert measured("defect, torchsde's Euler") > 0.01
    for method in "S-TaSP", "SL-EM":
        assert measured(f"defect, {method}, random start") < 1e-13
        assert measured(f"Strong order, {method}") == pytest.approx(0.5, abs=0.1)
    assert measured("Largest gap") < 0.05
    assert numbers(output, "son.tasp / torch.linalg.matrix_exp")[1] == 0.6


def test_swapping_the_solver_keeps_the_mean_and_the_group(run):
    output = run("swap_solver", "--quick")
    (their_defect, their_error), (defect, error) = (numbers(output, m) for m in ("euler", "stasp"))
    assert defect < 1e-5 and their_defect > 0.1
    assert max(error, their_error) < 3.5 * (1 / 3 / 1024) ** 0.5  # of the sampling error
