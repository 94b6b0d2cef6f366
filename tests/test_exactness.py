"""The semi-Markov core against enumeration."""

from collections import Counter

import pyro.distributions as dist
import pytest
import torch
from enumeration import labels_of, posterior
from scipy.stats import chi2

from pyro_rffhsmm import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.hsmm import bind
from pyro_rffhsmm.ops import lanes, recordings

pytestmark = pytest.mark.usefixtures("float64")

CASES = {
    "plain": {"bounds": (2, 3), "lengths": [7, 2, 5]},
    "shortest is one": {"bounds": (1, 3), "lengths": [4, 1, 3]},
    "one duration": {"bounds": (2, 2), "lengths": [6, 2]},
    "single frames": {"bounds": (1, 1), "lengths": [4, 1]},
    "zeros": {"bounds": (2, 4), "lengths": [7, 4], "zeros": True, "classes": 3},
    "stretch": {"bounds": (2, 4), "lengths": [6, 3], "positions": 5},
    "full noise": {"bounds": (2, 3), "lengths": [6, 3], "noise": "full"},
    "student": {"bounds": (2, 3), "lengths": [6, 3], "noise": "student"},
}


def build(bounds, lengths, censored, classes=2, zeros=False, positions=None, noise="", **more):
    leaves = {
        "initial": torch.randn(classes),
        "transition": torch.randn(classes, classes),
        "rate": torch.rand(classes) + 2,
        "weights": torch.randn(classes, 3, 2) * 0.3,
        "root": torch.randn(classes, 2, 2) * 0.4,
    }
    initial, transition, rate, weights, root = (t.requires_grad_() for t in leaves.values())
    transition = transition.exp() * (1 - zeros * torch.eye(classes))
    features = torch.randn(positions or bounds[1], 3)
    matrix = root @ root.mT + torch.eye(2)
    if noise == "student":
        emission = dist.StudentT(4.0, features @ weights, matrix[:, :1] ** 2 + 0.5).to_event(1)
    elif noise == "full":
        emission = LinearGaussian(features, weights, precision_matrix=matrix)
    else:
        emission = LinearGaussian(features, weights, matrix.diagonal(0, 1, 2))
    hsmm = HiddenSemiMarkov(
        initial.softmax(0),
        transition / transition.sum(1, keepdim=True),
        dist.Poisson(rate),
        emission,
        min_duration=bounds[0],
        max_duration=bounds[1],
        lengths=lengths,
        censored=censored,
        stretch=positions is not None,
        **more,
    )
    return hsmm, torch.randn(sum(lengths), 2), list(leaves.values())


@pytest.fixture(params=["none", "end", "both"])
def censored(request):
    return request.param


@pytest.fixture(params=CASES)
def case(request, censored):
    hsmm, value, leaves = build(censored=censored, **CASES[request.param])
    return hsmm, value, leaves, [posterior(hsmm, x) for x in value.split(hsmm.lengths.tolist())]


def test_log_prob_and_its_gradient(case):
    hsmm, value, leaves, exact = case
    expected = sum(weights.logsumexp(0) for _, weights in exact)
    actual = hsmm.log_prob(value)
    torch.testing.assert_close(actual, expected)
    with torch.no_grad():
        torch.testing.assert_close(hsmm.log_prob(value), expected)
    torch.testing.assert_close(
        torch.autograd.grad(actual, leaves, retain_graph=True),
        torch.autograd.grad(expected, leaves),
    )


def test_marginals_and_viterbi(case):
    hsmm, value, _, exact = case
    classes, boundaries, best = [], [], []
    for (paths, weights), length in zip(exact, hsmm.lengths.tolist(), strict=True):
        labels = torch.tensor([labels_of(path, length) for path in paths])
        starts = torch.tensor([[any(s[0] == t for s in p) for t in range(length)] for p in paths])
        probs = weights.detach().softmax(0)
        classes.append(torch.einsum("p,ptc->tc", probs, torch.eye(hsmm.num_classes)[labels]))
        boundaries.append(probs @ starts.double())
        best.append(labels[probs.argmax()])
    marginals = hsmm.marginals(value)
    torch.testing.assert_close(marginals.classes, torch.cat(classes))
    torch.testing.assert_close(marginals.boundaries, torch.cat(boundaries))
    assert torch.equal(hsmm.viterbi(value), torch.cat(best))


def count_paths(segments, num_recordings):
    found = [[] for _ in range(num_recordings)]
    for sequence, *segment in zip(*(field.tolist() for field in segments), strict=True):
        found[sequence].append(tuple(segment))
    return [tuple(path) for path in found]


def assert_frequencies(drawn, paths, weights):
    """Pearson's test at level 1e-4, with the paths expected under five times pooled."""
    counts = Counter(drawn)
    assert set(counts) <= set(paths)
    observed = torch.tensor([counts[path] for path in paths]).double()
    expected = weights.detach().softmax(0) * len(drawn)
    rare = expected < 5
    if rare.any():
        observed, expected = (
            torch.cat([x[~rare], x[rare].sum()[None]]) for x in (observed, expected)
        )
    statistic = ((observed - expected).square() / expected.clamp(min=1)).sum()
    assert statistic < chi2.isf(1e-4, len(expected) - 1)


@torch.no_grad()
def test_sampled_frequencies(case):
    hsmm, value, _, exact = case
    copies = 3000
    model = bind([hsmm], Frames(value.repeat(copies, 1)), hsmm.lengths.repeat(copies))
    drawn = count_paths(recordings.decode(model, best=False)[0][0], copies * len(exact))
    for index, (paths, weights) in enumerate(exact):
        assert_frequencies(drawn[index :: len(exact)], paths, weights)


@torch.no_grad()
@pytest.mark.parametrize("method", ["joined", "held"])
def test_cut_recordings_keep_the_posterior(censored, method, monkeypatch):
    """A recording cut in three lanes: exact draws, and Gibbs updates from a wrong start."""
    monkeypatch.setattr(lanes, "PIECE_LENGTH", 4)
    hsmm, value, _ = build((1, 2), [17], censored, classes=1)
    value, copies = value * 2, 4000
    model = bind([hsmm], Frames(value.repeat(copies, 1)), hsmm.lengths.repeat(copies))
    assert sum(int(group.cut.sum()) for group in recordings._plan(model)) == 2 * copies
    current, _ = recordings.decode(model, best=method == "held")
    for _ in range(40 * (method == "held")):
        current, _ = recordings.resample_segments(model, current)
    assert_frequencies(count_paths(current[0], copies), *posterior(hsmm, value))


@torch.no_grad()
@pytest.mark.parametrize("name", ["plain", "zeros", "stretch", "one duration", "shortest is one"])
@pytest.mark.parametrize("group_size", [2**23, 2000])
def test_cutting_changes_nothing(name, censored, group_size, monkeypatch):
    hsmm, value, _ = build(**{**CASES[name], "lengths": [300, 8, 130]}, censored=censored)
    monkeypatch.setattr(lanes, "LARGEST_GROUP", group_size)
    cut = hsmm.log_prob(value), hsmm.marginals(value), hsmm.viterbi(value)
    model = bind([hsmm], Frames(value.repeat(300, 1)), hsmm.lengths.repeat(300))
    if group_size > 2000:  # held segments of several classes, against the marginals
        current, _ = recordings.decode(model, best=False)
        for _ in range(3):
            current, _ = recordings.resample_segments(model, current)
        share = (current[0].labels(model.lengths).view(300, -1) == 0).double().mean(0)
        expected = cut[1].classes[:, 0]
        assert (
            (share - expected).abs() < 5 * (expected * (1 - expected) / 300).sqrt() + 0.01
        ).all()
    monkeypatch.setattr(lanes, "PIECE_LENGTH", 1000)
    whole = hsmm.log_prob(value), hsmm.marginals(value), hsmm.viterbi(value)
    torch.testing.assert_close(cut, whole)


@pytest.mark.parametrize("noise", ["", "full", "student"])
@pytest.mark.parametrize("positions", [None, 4])
def test_missing_values_and_known_labels(noise, positions, censored):
    labels = torch.tensor([-1, -1, 1, -1, -1, 0])
    hsmm, value, leaves = build((2, 3), [6], censored, 2, False, positions, noise, labels=labels)
    seen = torch.tensor([[1, 1], [1, 0], [0, 0], [0, 1], [1, 1], [1, 0]]).bool()
    emission = hsmm.emission

    def marginal(x):
        if noise == "student":
            channels = emission.base_dist.log_prob(x)
        else:
            channels = dist.Normal(emission.mean, emission.variance.sqrt()).log_prob(x)
        partial = (channels * seen[:, None, None]).sum(-1)
        return torch.where(seen.all(1)[:, None, None], emission.log_prob(x), partial)

    expected = posterior(hsmm, value, marginal, labels.tolist())[1].logsumexp(0)
    value = value.masked_fill(~seen, torch.nan)
    actual = hsmm.log_prob(value)
    torch.testing.assert_close(actual, expected)
    with torch.no_grad():
        torch.testing.assert_close(hsmm.log_prob(value), expected)
    torch.testing.assert_close(
        torch.autograd.grad(actual, leaves, retain_graph=True),
        torch.autograd.grad(expected, leaves),
    )


@pytest.mark.parametrize("zeros", [False, True])
def test_float32_with_long_recordings_and_large_gaps(zeros):
    """Classes 45 standard deviations apart: a wrong class costs 1,000 nats a frame."""
    transition = 1 - zeros * torch.eye(3)
    loc = 45.0 * torch.arange(3.0)[:, None, None] + torch.linspace(0, 2, 12)[:, None] + 500

    def model(dtype):
        return HiddenSemiMarkov(
            torch.ones(3, dtype=dtype) / 3,
            (transition / transition.sum(1, keepdim=True)).to(dtype),
            dist.Poisson(9.0),
            dist.Normal(loc.to(dtype), 1.0).to_event(1),
            min_duration=6,
            max_duration=12,
            lengths=[100_000],
        )

    double, single = model(torch.float64), model(torch.float32)
    value, truth = double.sample_with_labels()
    value[5000:5040] = 500  # longer than a segment: with zeros, some of it must be misfit
    value = value.float()
    torch.testing.assert_close(
        single.log_prob(value).double(), double.log_prob(value.double()), rtol=1e-4, atol=0
    )
    for actual, expected in zip(
        single.marginals(value), double.marginals(value.double()), strict=True
    ):
        torch.testing.assert_close(actual.double(), expected, rtol=0, atol=2e-3)
    assert (single.viterbi(value) != truth).sum() < 60
