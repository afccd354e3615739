import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
import torchsde
from support import COARSE, F32, F64, METHODS, Flat, Wavy, close, equation, identities, rotations

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

COMPILE = {"compile": True}


def past(radians):
    return lambda t, R: son.vee(son.log(R)).norm(dim=-1) - radians


def yaw(R):
    return torch.atan2(R[..., 1, 0], R[..., 0, 0])


def turned(angles, dtype=F64):
    return son.exp(son.hat(torch.as_tensor(angles, dtype=dtype)[..., None]))


def spin(rates, sigma=None):
    """On the circle, with a rate and a noise for all samples or for each."""
    drift = torch.as_tensor(rates, dtype=F64)[..., None]
    diffusion = None if sigma is None else lambda t, R: sigma
    return equation(lambda t, R: drift.to(R), diffusion, n=2, noise="isotropic")


def leaf(value, *shape):
    return torch.full(shape, value, dtype=F64, requires_grad=True)


def flap(gravity=1.0, sigma=None):
    """An angle whose rate `w` falls steadily."""
    return equation(
        lambda t, R, w: (w, -gravity * torch.ones_like(w)),
        None if sigma is None else lambda t, R, w: (None, sigma),
        n=2,
        noise="isotropic",
        sde_type="stratonovich",
        vector_dim=1,
    )


class TestWithoutNoise:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_times_and_gradients_with_data_for_each_sample(self, sign):
        rates = torch.tensor([1.0, 2.5, 0.1, 0.7, 4.0], dtype=F64, requires_grad=True)
        level = leaf(0.6)
        sizes = set()

        def event(t, R):
            sizes.add((t.shape, len(R)))
            return sign * R[:, 1, 0] - level

        sde = equation(lambda t, R: rates[torch.arange(len(R)), None], n=2)
        times, Rs = son.sdeint_event(sde, identities(5, 2), [0, sign], event, method="slem", dt=0.1)
        exact = sign * level.asin() / rates
        stopped = [0, 1, 3, 4]
        close(times[stopped], exact[stopped].detach())
        assert times[2] == sign * math.inf
        assert sizes == {((), 5)}
        close(sign * Rs[:, 1, 0], [0.6, 0.6, math.sin(0.1), 0.6, 0.6])
        actual = torch.autograd.grad(times[stopped].sum(), [rates, level])
        expected = torch.autograd.grad(exact[stopped].sum(), [rates, level])
        close(actual[0], expected[0], 1e-10)
        close(actual[1], expected[1], 1e-10)

    @pytest.mark.parametrize("own_times", [False, True])
    def test_a_moving_boundary(self, own_times):
        """Many samples stop within one step. The growth is zero, and still has a gradient."""
        rates = torch.linspace(1, 1.3, 30, dtype=F64)
        growth = leaf(0.0, 30)
        start = leaf(0.2, 30) if own_times else leaf(0.2)
        shapes = set()

        def event(t, R):
            shapes.add(t.shape)
            return yaw(R) - t.cos() - growth * t

        ts = torch.stack([start, start + 2])
        times, _ = son.sdeint_event(
            spin(rates), identities(30, 2), ts, event, method="slem", dt=0.1
        )
        roots = [
            scipy.optimize.brentq(lambda t, r=r: r * (t - 0.2) - math.cos(t), 0, 2, xtol=1e-15)
            for r in rates.tolist()
        ]
        exact = torch.tensor(roots, dtype=F64)
        close(times, exact)
        assert shapes == {start.shape}
        by_growth, by_start = torch.autograd.grad(times.sum(), [growth, start])
        close(by_growth, exact / (rates + exact.sin()), 1e-8)
        close(by_start, (rates / (rates + exact.sin())).sum_to_size(start.shape), 1e-7)

    def test_a_vector_batch_axes_and_times_for_each_sample(self):
        sde = equation(lambda t, R, x: (None, torch.ones(1)), vector_dim=1)
        starts = torch.tensor([[0.0, 1], [2, 3]], dtype=F64)
        spans = torch.tensor([[1.0, 3], [0, 1]], dtype=F64)
        y0 = rotations(2, 2), torch.tensor([[0.2, -1.5], [0.9, -3]], dtype=F64)[..., None]
        ts = torch.stack([starts, starts + spans])
        times, (Rs, xs) = son.sdeint_event(sde, y0, ts, lambda t, R, x: x[:, 0] - 1, dt=0.07)
        close(times, [[0.8, 3.5], [math.inf, math.inf]])
        close(xs[..., 0], [[1, 1], [0.9, -2]])
        close(Rs, y0[0])

    @pytest.mark.parametrize("frame", ["body", "world"])
    def test_a_method_of_high_order_keeps_its_accuracy(self, frame):
        sde = equation(Wavy().requires_grad_(False).drift, frame=frame)
        R0 = rotations(4)
        target = son.sdeint(sde, R0, [0, 0.33], method="lie_dopri5", dt=0.01)[-1]
        event = lambda t, R: t - 0.33  # noqa: E731
        times, Rs = son.sdeint_event(sde, R0, [0, 1], event, method="lie_dopri5", dt=0.05)
        close(times, [0.33] * 4)
        close(Rs, target, 1e-6)  # the chord is off by 3e-4

    def test_a_sphere(self):
        sde = equation(lambda t, X: torch.tensor([0.0, 0, 1]), columns=1, frame="world")
        X0 = torch.tensor([[1.0], [0], [0]], dtype=F64)
        event = lambda t, X: X[:, 1, 0] - 0.5  # noqa: E731
        time, _ = son.sdeint_event(sde, X0, [0, 1], event, method="slem", dt=0.1)
        close(time, math.pi / 6, 1e-10)

    @pytest.mark.parametrize(
        "shape",
        [lambda x: (300 * x).tanh(), torch.sign, lambda x: x**3, lambda x: x.clamp(max=0)],
    )
    def test_awkward_events_keep_their_root(self, shape):
        rates = torch.tensor([0.7, 1.0, 1.9], dtype=F64)
        event = lambda t, R: shape(yaw(R) - 1.03)  # noqa: E731
        times, _ = son.sdeint_event(
            spin(rates), identities(3, 2), [0, 2], event, method="slem", dt=0.25
        )
        close(times, 1.03 / rates)

    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize("ts", [[0, 2], [[0, 0], [2, 2]]])
    def test_a_signal_that_only_the_event_calls(self, sign, ts):
        """The limit dips below the first sample for less than a step. The second is not hit."""
        stamps = (sign * torch.tensor([0, 0.5, 0.6, 2], dtype=F64)).sort().values
        limits = [1.0, 0.3, 1.0, 1.0]
        limit = son.Signal(stamps, torch.tensor(limits, dtype=F64))
        sde = spin([sign * 0.8, sign * 0.1])
        ts = sign * torch.tensor(ts, dtype=F64)
        event = lambda t, R: yaw(R) - limit(t)  # noqa: E731
        times, Rs = son.sdeint_event(sde, identities(2, 2), ts, event, method="slem", dt=1)
        close(times, [sign * 0.5, sign * math.inf])
        close(yaw(Rs), [0.4, 0.2])

    @pytest.mark.parametrize(
        ("direction", "expected"), [(0, 1 / 6), (1, 1 / 6), (-1, 5 / 6), ([-1], 5 / 6)]
    )
    @pytest.mark.parametrize("sign", [1, -1])
    def test_direction_follows_the_solve(self, direction, expected, sign):
        event = lambda t, R: R[:, 1, 0] - 0.5  # noqa: E731
        time, _ = son.sdeint_event(
            spin(sign), turned(0), [0, sign * 3], event, method="slem", dt=0.2, direction=direction
        )
        close(time, sign * math.pi * expected)

    @pytest.mark.parametrize(
        ("direction", "expected"), [(0, [0.51, 0.3]), (torch.tensor([1, -1, 1]), [0.52, math.inf])]
    )
    def test_the_first_of_several_events_counts(self, direction, expected):
        levels = torch.tensor([0.52, 0.51, -0.3], dtype=F64)
        event = lambda t, R: yaw(R)[:, None] - levels  # noqa: E731
        arguments = {"method": "slem", "dt": 0.25, "direction": direction}
        times, _ = son.sdeint_event(spin([1, -1]), identities(2, 2), [0, 1], event, **arguments)
        close(times, expected)

    def test_a_smooth_path_gets_no_bridge(self):
        class Steady:
            shape = (200, 1)

            def __call__(self, t0, t1):
                return torch.full(self.shape, 2 * (t1 - t0), dtype=F64)

        event = lambda t, R: yaw(R) - 0.93  # noqa: E731
        times, _ = son.sdeint_event(
            spin(0, 1.0), identities(200, 2), [0, 1], event, Steady(), "lie_heun", 0.1
        )
        close(times, [0.465] * 200)

    def test_second_derivatives_are_right_or_warned_of(self):
        def curvature(event):
            rate = leaf(2.0)
            time, _ = son.sdeint_event(spin(rate), turned(0), [0, 1], event, None, "slem", 0.1)
            (slope,) = torch.autograd.grad(time, rate, create_graph=True)
            return torch.autograd.grad(slope, rate)[0]

        close(curvature(lambda t, R: R[:, 1, 0] - 0.5), 2 * (math.pi / 6) / 2**3, 1e-10)
        with pytest.warns(UserWarning, match="only first derivatives"):
            curvature(lambda t, R: yaw(R) - t.cos())

    def test_nothing_fires(self):
        rate = leaf(0.1)
        level = leaf(1.0)
        event = lambda t, R: yaw(R) - level  # noqa: E731
        times, _ = son.sdeint_event(spin(rate), identities(2, 2), [0, 1], event, dt=0.25)
        times.clamp(max=1).sum().backward()
        assert rate.grad == 0
        assert level.grad == 0

    @pytest.mark.parametrize("options", [None, COMPILE])
    def test_a_stopped_sample_spoils_nothing(self, options):
        """The drift has no value a little beyond the boundary, nor later than each one's limit."""
        gain = leaf(1.0)
        rates = torch.tensor([4.0, 1.0], dtype=F64)
        limits = torch.tensor([0.3, 2.0], dtype=F64)

        def drift(t, R):
            one = (1 + (1.2 - yaw(R)).sqrt()).clamp(max=1)
            zero = (limits - t).sqrt().clamp(max=0)
            return (gain * rates * one + zero)[:, None]

        event = lambda t, R: yaw(R) - 0.9  # noqa: E731
        times, _ = son.sdeint_event(
            equation(drift, n=2), identities(2, 2), [0, 1], event, None, "slem", 0.05,
            options=options,
        )  # fmt: skip
        close(times, 0.9 / rates)
        close(torch.autograd.grad(times.sum(), gain)[0], -(0.9 / rates).sum())

    @pytest.mark.parametrize("shape", [torch.sign, torch.detach])
    def test_an_event_with_no_derivative_warns_in_the_backward_pass(self, shape):
        event = lambda t, R: shape(yaw(R) - 0.53)  # noqa: E731
        time, _ = son.sdeint_event(spin(leaf(1.0)), turned(0), [0, 1], event, dt=0.1)
        with pytest.warns(UserWarning, match="Autograd does not give the derivative"):
            time.backward()


class TestBounces:
    @pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-9), (F32, 3e-3)])
    @pytest.mark.parametrize("direction", [0, -1])
    @pytest.mark.parametrize("sign", [1, -1])
    def test_each_flight_is_shorter_by_the_restitution(self, dtype, tolerance, direction, sign):
        """The last flights are shorter than a step."""
        heights = torch.linspace(0.1, 0.9, 9, dtype=dtype)
        y = turned(0.3 + heights, dtype), torch.zeros(9, 1, dtype=dtype)
        event = lambda t, R, w: yaw(R) - 0.3  # noqa: E731
        now = torch.zeros(9, dtype=dtype)
        fall = (2 * heights).sqrt()
        for flight in [fall, fall, fall / 2, fall / 4, fall / 8]:
            ts = torch.stack([now, now + sign * 2])
            later, (R, w) = son.sdeint_event(flap(), y, ts, event, dt=0.25, direction=direction)
            close(later - now, sign * flight, tolerance)
            now = later
            y = R, -w / 2

    @pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
    def test_a_floor_at_zero_in_any_unit(self, unit):
        def drift(t, R, x):
            return None, torch.stack([x[:, 1], torch.full_like(x[:, 1], -unit)], 1)

        sde = equation(drift, n=2, sde_type="stratonovich", vector_dim=2)
        heights = torch.linspace(0.1, 0.9, 20)
        y = identities(20, 2, F32), unit * torch.stack([heights, 0 * heights], 1)
        event = lambda t, R, x: x[:, 0]  # noqa: E731
        first, (R, x) = son.sdeint_event(sde, y, [0, 2], event, dt=0.25)
        second, _ = son.sdeint_event(sde, (R, x * torch.tensor([1, -0.5])), [0, 2], event, dt=0.25)
        close(first, (2 * heights).sqrt(), 1e-5)
        close(second, (2 * heights).sqrt(), 1e-5)

    def test_passing_through_and_starting_near(self):
        event = lambda t, R: yaw(R) - 0.3  # noqa: E731
        starts = turned([0.3 - 1e-16, 0.3, 0.3 + 1e-16, 0.3 - 1e-12])
        times, _ = son.sdeint_event(spin(1), starts, [0, 1], event, method="slem", dt=0.1)
        close(times, [math.inf] * 3 + [1e-12], 1e-15)

    @pytest.mark.parametrize(("dtype", "start"), [(F64, 0), (F32, 0), (F64, 1.7e9), (F32, 1.7e9)])
    @pytest.mark.parametrize("sign", [1, -1])
    def test_a_restart_passes_the_zero_of_an_event_in_time(self, dtype, start, sign):
        """At first the samples share their times, and the event is far from a polynomial."""
        clock = F64 if start else dtype
        phases = torch.linspace(0.2, 2.9, 24, dtype=clock)
        event = lambda t, R: (sign * 25 * (t - start) - phases).sin()  # noqa: E731
        R = identities(24, 2, dtype)
        now = torch.tensor(start, dtype=clock)
        for turn in range(3):
            ts = torch.stack([now, now + sign * 0.3])
            now, R = son.sdeint_event(spin(1), R, ts, event, method="slem", dt=0.1)
            rounding = 16 * torch.finfo(dtype).eps + 2 * math.ulp(start)
            close(sign * (now - start), (phases + turn * math.pi) / 25, rounding)

    def test_the_gradient_passes_through_a_bounce(self):
        gravity = leaf(2.0)
        restitution = leaf(0.1)
        sde = flap(gravity)
        event = lambda t, R, w: yaw(R)  # noqa: E731
        y = turned([0.5]), torch.zeros(1, 1, dtype=F64)
        first, (R, w) = son.sdeint_event(sde, y, [0, 2], event, dt=0.3)
        ts = torch.stack([first, first + 2])
        second, _ = son.sdeint_event(sde, (R, -restitution * w), ts, event, dt=0.3)
        exact = (1 + 2 * restitution) / gravity.sqrt()
        actual = torch.autograd.grad(second, [gravity, restitution])
        close(torch.stack(actual), torch.stack(torch.autograd.grad(exact, [gravity, restitution])))

    def test_with_noise(self):
        event = lambda t, R, *w: yaw(R) - 0.3  # noqa: E731
        R0 = turned([0.3] * 300)
        times, _ = son.sdeint_event(spin(0, 1.0), R0, [0, 0.1], event, None, "slem", 0.01, seed=0)
        assert times.min() > 0.01
        y0 = R0, torch.full((300, 1), 0.02, dtype=F64)
        times, _ = son.sdeint_event(flap(1, 1e-3), y0, [0, 1], event, dt=0.1, seed=0)
        close(times, [0.04] * 300, 1e-3)


class TestWithNoise:
    def test_brownian_motions_mean_first_passage(self):
        times, Rs = son.sdeint_event(
            son.BrownianMotion(3), identities(40_000, dtype=F32), [0, 10], past(1), method="slem",
            dt=0.01, seed=0, options=COMPILE,
        )  # fmt: skip
        close(times.mean(), 0.33902, 0.003)
        close(past(1)(0, Rs).abs().max(), 0, 2e-6)

    @pytest.mark.parametrize("kind", ["torch", "numpy", "moving", "bm"])
    def test_the_whole_law_is_right_on_a_coarse_grid(self, kind):
        """On the circle the bridge is exact, and the time is inverse Gaussian."""
        event = lambda t, R: yaw(R) - 0.5  # noqa: E731
        rate = 1.0
        bm = None
        if kind == "numpy":
            event = lambda t, R: torch.tensor(np.asarray(yaw(R)) - 0.5)  # noqa: E731
        if kind == "moving":
            rate = 0.75
            event = lambda t, R: yaw(R) - 0.5 + float(t) / 4  # noqa: E731
        if kind == "bm":
            bm = torchsde.BrownianInterval(0, 6, (6000, 1), dtype=F64, entropy=0)
        times, Rs = son.sdeint_event(
            spin(rate, 0.3), identities(6000, 2), [0, 6], event, bm, "slem", 0.3, seed=0
        )
        shape = (0.5 / 0.3) ** 2
        law = scipy.stats.invgauss(0.5 / shape, scale=shape)
        assert scipy.stats.kstest(times, law.cdf).pvalue > 0.001
        close(yaw(Rs), 0.5 - (1 - rate) * times)

    @pytest.mark.parametrize("levels", [[0.5, 0.5, 0.5], [0.52, 0.5, 0.51, 0.6]])
    def test_boundaries_behind_the_nearest_change_nothing(self, levels):
        levels = torch.tensor(levels, dtype=F64)
        units = torch.arange(1, len(levels) + 1)
        event = lambda t, R: units * (yaw(R)[:, None] - levels)  # noqa: E731
        times, Rs = son.sdeint_event(
            spin(1, 0.3), identities(3000, 2), [0, 6], event, None, "slem", 0.3, seed=0
        )
        shape = (0.5 / 0.3) ** 2
        law = scipy.stats.invgauss(0.5 / shape, scale=shape)
        assert scipy.stats.kstest(times, law.cdf).pvalue > 0.001
        close(yaw(Rs), [0.5] * 3000)

    def test_boundaries_with_noises_of_their_own_keep_their_bridges(self):
        sde = equation(
            lambda t, R, x: (None, None), lambda t, R, x: (None, torch.ones(2)), n=2, vector_dim=2
        )
        y0 = identities(4000, 2), torch.zeros(4000, 2, dtype=F64)
        event = lambda t, R, x: x - 1  # noqa: E731
        times, _ = son.sdeint_event(sde, y0, [0, 1], event, None, "slem", 0.5, seed=0)
        close(times.isinf().double().mean(), math.erf(0.5**0.5) ** 2, 0.03)

    def test_many_channels_find_the_same_bridge_with_or_without_autograd(self):
        sde = son.BrownianMotion(6)
        arguments = {"method": "slem", "dt": 0.02, "seed": 0}
        R0 = identities(100, 6)
        seen, _ = son.sdeint_event(sde, R0, [0, 0.2], lambda t, R: R[:, 1, 0] - 0.2, **arguments)
        unseen, _ = son.sdeint_event(
            sde, R0, [0, 0.2], lambda t, R: R[:, 1, 0].detach() - 0.2, **arguments
        )
        assert seen.isfinite().sum() > 30
        close(seen, unseen, 1e-5)

    def test_an_event_that_jumps_warns_of_its_lost_bridge(self):
        event = lambda t, R: (yaw(R) - 0.3).sign()  # noqa: E731
        with pytest.warns(UserWarning, match="jumps over zero"):
            son.sdeint_event(spin(1, 0.5), identities(9, 2), [0, 1], event, dt=0.05, seed=0)

    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize("sde", [Wavy(), Wavy(3, "general", "stratonovich"), Flat(Wavy())])
    @torch.no_grad()
    def test_samples_that_go_on_keep_the_path_of_sdeint(self, sde, method):
        R0 = rotations(60)
        arguments = {"method": method, "dt": 0.05, "seed": 3}
        times, Rs = son.sdeint_event(sde, R0, [0, 0.3], lambda t, R: R[:, 0, 0] - t, **arguments)
        going = times.isinf()
        assert 3 < going.sum() < 58
        close(Rs[going], son.sdeint(sde, R0, [0, 0.3], **arguments)[-1, going])
        close(Rs[~going, 0, 0], times[~going], 1e-12)

    def test_a_kernel_gives_the_same_times_and_gradients(self):
        def solve(options):
            parameters = leaf(1.0), leaf(0.5), leaf(0.4)
            rate, sigma, level = parameters
            event = lambda t, R: torch.stack([yaw(R) + t - level, yaw(R) + 0.2], 1)  # noqa: E731
            times, _ = son.sdeint_event(
                spin(rate, sigma), identities(40, 2), [0, 3], event, method="slem", dt=0.02,
                seed=0, direction=[1, -1], options=options,
            )  # fmt: skip
            return times, torch.stack(torch.autograd.grad(times.mean(), parameters))

        for compiled, eager in zip(solve(COMPILE), solve(None), strict=True):
            close(compiled, eager.detach(), 1e-8)


class TestGradientsWithNoise:
    """The samples have parameters of their own, so that each gradient comes with its error."""

    COUNT = 6000

    def assert_estimates(self, outcome, exact, parameters, largest_error):
        actual = torch.autograd.grad(outcome.sum(), parameters, retain_graph=True)
        expected = torch.autograd.grad(exact.sum(), parameters, retain_graph=True)
        for each, truth in zip(actual, expected, strict=True):
            error = each.std() / math.sqrt(len(each))
            assert error < largest_error
            assert (each - truth).mean().abs() < 4 * error

    @pytest.mark.parametrize("method", ["slem", pytest.param("lie_heun", marks=pytest.mark.sweep)])
    def test_the_exit_from_an_interval(self, method):
        """By Wald's identity, and the chance of leaving at the top from the scale function."""
        parameters = [leaf(value, self.COUNT) for value in (1.0, 1.0, 0.5, 0.1)]
        rate, sigma, top, start = parameters
        event = lambda t, R: torch.stack([yaw(R) - top, yaw(R) + 0.5], 1)  # noqa: E731
        times, Rs = son.sdeint_event(
            spin(rate, sigma), turned(start), [0, 9], event, method=method, dt=0.02, seed=0
        )
        k = 2 * rate / sigma**2
        chance = (-k * (start + 0.5)).expm1() / (-k * (top + 0.5)).expm1()
        mean_time = (chance * top - (1 - chance) * 0.5 - start) / rate
        mean_sine = chance * top.sin() - (1 - chance) * math.sin(0.5)
        self.assert_estimates(times, mean_time, parameters, 0.04)
        self.assert_estimates(Rs[:, 1, 0], mean_sine, parameters, 0.05)

    def test_only_the_nearer_of_two_parallel_boundaries_has_a_gradient(self):
        parameters = [leaf(value, self.COUNT) for value in (1.0, 0.51, 0.5)]
        rate, far, near = parameters
        event = lambda t, R: torch.stack([yaw(R) - far, yaw(R) - near], 1)  # noqa: E731
        times, _ = son.sdeint_event(
            spin(rate, 0.3), identities(self.COUNT, 2), [0, 9], event, None, "slem", 0.02, seed=0
        )
        self.assert_estimates(times, near / rate, [rate, near], 0.04)
        close(torch.autograd.grad(times.sum(), far)[0], [0] * self.COUNT)

    def test_a_time_that_is_cut_off(self):
        """The mean of `min(time, 0.5)` is the integral of the chance to survive."""
        rate = leaf(1.0, self.COUNT)
        event = lambda t, R: yaw(R) - 0.5  # noqa: E731
        times, _ = son.sdeint_event(
            spin(rate, 0.3), identities(self.COUNT, 2), [0, 0.5], event, None, "slem", 0.02, seed=0
        )
        t = (torch.arange(200, dtype=F64)[:, None] + 0.5) / 400
        below, mirrored = torch.special.ndtr(
            torch.stack([0.5 - rate * t, -0.5 - rate * t]) / (0.3 * t.sqrt())
        )
        exact = (below - (rate / 0.3**2).exp() * mirrored).mean(0) / 2
        with pytest.warns(UserWarning, match="never met their event"):
            self.assert_estimates(times.clamp(max=0.5), exact, [rate], 0.01)

    def test_weak_noise_leaves_each_path_its_own_gradient(self):
        rates = torch.linspace(0.5, 2, 8, dtype=F64, requires_grad=True)
        event = lambda t, R: yaw(R) - 0.5  # noqa: E731
        times, _ = son.sdeint_event(
            spin(rates, 1e-5), identities(8, 2), [0, 2], event, None, "slem", 0.05, seed=0
        )
        close(torch.autograd.grad(times.square().sum(), rates)[0], -0.5 / rates.detach() ** 3, 1e-3)

    def test_where_nothing_fires_the_gradient_is_that_of_sdeint(self):
        rate = leaf(0.1)
        sde = spin(rate, 0.3)
        arguments = {"method": "slem", "dt": 0.05, "seed": 0}
        _, Rs = son.sdeint_event(sde, turned([0, 0]), [0, 1], lambda t, R: yaw(R) - 2, **arguments)
        same = son.sdeint(sde, turned([0, 0]), [0, 1], **arguments)[-1]
        close(*(torch.autograd.grad(yaw(R).square().sum(), rate)[0] for R in (Rs, same)))

    def test_only_a_loss_of_means_passes_without_a_warning(self):
        event = lambda t, R: yaw(R) - 0.2  # noqa: E731
        R0 = identities(20, 2).view(2, 10, 2, 2)
        times, _ = son.sdeint_event(spin(leaf(1.0), 0.5), R0, [0, 9], event, None, "slem", 0.05)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            times.mean(1).square().sum().backward(retain_graph=True)
        with pytest.warns(UserWarning, match="depends on means"):
            times.square().mean().backward()

    def test_noise_that_the_event_does_not_feel(self):
        gravity = leaf(1.0)
        y0 = turned([0.1] * 5), torch.zeros(5, 1, dtype=F64)
        sde = flap(gravity, 0.1)
        times, _ = son.sdeint_event(sde, y0, [0, 2], lambda t, R, w: yaw(R), dt=0.1, seed=0)
        with pytest.warns(UserWarning, match="graze"):
            times.mean().backward()
        _, (_, w) = son.sdeint_event(sde, y0, [0, 2], lambda t, R, w: t - 0.25, dt=0.1, seed=0)
        close(torch.autograd.grad(w.mean(), gravity)[0], -0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [0, 1, 2]}, "first and the last"),
        ({"event": 1.0}, "must be a function"),
        ({"event": lambda t, R: R}, "one number for each sample"),
        ({"event": lambda t, R: R[0, 0]}, "one number for each sample"),
        ({"event": lambda t, R: R[:, 0, 0] > 0}, "changes sign"),
        ({"event": lambda t, R: R.mul_(2)[:, 0, 0]}, "in place"),
        ({"event": lambda t, R: (R[:, 0, 0] - 2).sqrt()}, "`event` gave NaN for sample 0"),
        ({"event": lambda t, R: 1 + (0.25 - t).sqrt()}, "`event` gave NaN .* t = 0.2 to 0.3"),
        ({"sde": equation(lambda t, R: R[:, 0] * (0.25 - t).sqrt())}, "Check the drift"),
        ({"sde": equation(lambda t, R: R[:, 0].mul_(0.5))}, "in place"),
        ({"direction": 2}, "`direction` must be"),
        ({"direction": "up"}, "`direction` must be"),
        ({"direction": [1, -1]}, "has 2 entries"),
        ({"method": "lie_dopri5"}, "without noise"),
    ],
)
def test_bad_requests(arguments, message):
    usual = {"sde": son.BrownianMotion(3, 0.1), "ts": [0, 1], "event": past(3), "dt": 0.1}
    with pytest.raises((TypeError, ValueError), match=message):
        son.sdeint_event(y0=identities(2).clone(), **usual | arguments)


@pytest.mark.parametrize("sde", [son.BrownianMotion(3, 3.0), spin(5.0)])
def test_a_coarse_step_is_warned_of_though_all_samples_stop_early(sde):
    with pytest.warns(UserWarning, match="is coarse"):
        son.sdeint_event(sde, identities(200, sde.n), [0, 9], past(2.5), dt=0.1, seed=0)


def test_an_event_need_have_no_derivative_where_a_sample_never_meets_it():
    rate = torch.tensor(1.0, dtype=F64, requires_grad=True)
    sde = son.SOnSDE(2)
    sde.drift = lambda t, R: rate * torch.tensor([[0.0], [1.0]], dtype=F64)
    R0 = torch.eye(2, dtype=F64).expand(2, 2, 2)

    def turned(t, R):
        return R[:, 0, 0].clamp(-1, 1).acos() - 0.55

    times, _ = son.sdeint_event(sde, R0, [0, 1], turned, method="slem", dt=0.1)
    times[1].backward()
    assert rate.grad.item() == pytest.approx(-0.55)


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize(("dtype", "t0", "dt"), [(F32, 1000.0, 1e-3), (F64, 1.7e9, 1e-4)])
def test_a_moving_boundary_has_its_gradient_where_a_step_is_a_few_roundings(
    dtype, t0, dt, own_times
):
    """The level is met `level / 1.5` after the start."""
    levels = (dt * torch.tensor([3.3, 7.1, 7.6, 12.9], dtype=dtype)).requires_grad_()
    ts = np.array([t0, t0 + 20 * dt])
    if own_times:
        ts = ts[:, None].repeat(4, 1)
    times, _ = son.sdeint_event(
        spin(1.0),
        identities(4, 2).to(dtype),
        ts.tolist(),
        lambda t, R: yaw(R) + (t - t0) / 2 - levels,
        method="slem",
        dt=dt,
    )
    close(torch.autograd.grad(times.sum(), levels)[0], [1 / 1.5] * 4, 1e-5)


def test_a_time_that_autograd_cannot_see_is_differenced_and_warns_where_that_fails():
    def gradient(t0):
        level = torch.tensor([0.0071], requires_grad=True)
        ts = torch.tensor([t0, t0 + 0.02])
        R0 = identities(1, 2).float()
        times, _ = son.sdeint_event(
            spin(1.0), R0, ts, lambda t, R: yaw(R) + (float(t) - t0) / 2 - level, method="slem"
        )
        return torch.autograd.grad(times.sum(), level)[0]

    close(gradient(0.0), [1 / 1.5], 1e-3)
    with pytest.warns(UserWarning, match="Autograd does not give the derivative"):
        gradient(1000.0)
