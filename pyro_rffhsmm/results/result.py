"""``Result``, the public outcome of a fit, and ``load``, which reads one from a file.

A ``Result`` is built by ``infer.summary`` at the end of a run of the sampler. It delegates most of
its work to a ``FittedModel`` (the model with its posterior draws) and to a ``Segmentation`` (the
segments of the fitted recordings).

A *recording* is a sequence of *frames* (time steps), and a *channel* is one dimension of a frame. A
*class* is a hidden state of the HSMM, a *label* is a class's number, and C is the number of
classes. A *group* is a set of recordings that share parameters, such as one subject's. A ``Batch``
holds recordings as tensors, with their names and frame rates.

The package's function ``segment`` prepares recordings before the model sees them. It repairs sensor
faults such as spikes, resamples the recordings to one frame rate, and cuts them into *pieces* at
long gaps (stretches in which nothing was observed). It may also average each *block* of consecutive
frames into one *model frame*. The methods here take and return the recordings' original frames
unless they say otherwise.
"""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.ops.types import split_evenly, start_offsets
from pyro_rffhsmm.results.classes import ClassKey, class_number, rename_classes
from pyro_rffhsmm.results.diagnostics import SamplingRecord, diagnose
from pyro_rffhsmm.results.prediction import (
    NUM_DRAWS,
    PREPARED_WARNING,
    FittedModel,
    held_out_notes,
    held_out_table,
)
from pyro_rffhsmm.results.recipe import ModelRecipe
from pyro_rffhsmm.results.segmentation import (
    Segmentation,
    transition_table,
    usage_table,
)
from pyro_rffhsmm.results.storage import read_result, write_result
from pyro_rffhsmm.results.stream import Stream
from pyro_rffhsmm.results.trajectories import fitted_trajectories
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.recordings import Batch, PreparedRecordings, Sequences, have_same_values
from pyro_rffhsmm.sweep.priors import Priors
from pyro_rffhsmm.sweep.tracing import Model, ModelKwargs, Values
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import isolated_state
from pyro_rffhsmm.util.notes import Note, issue_warnings, plural


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a fit: a segmentation, posterior draws, and methods for new recordings.

    :func:`segment`, :meth:`BlockedGibbs.run`, :func:`adapt` and :func:`load` return one. Do not
    build one yourself. A *class* is a hidden state of the model, and a *label* is a class's number.

    Methods that take recordings accept one recording or a list of them. Each is an array, tensor or
    DataFrame ``(frames, channels)`` with the channels and units of the fitted recordings.

    A model may take keyword arguments, which you give to the fit as ``model_kwargs``. Python
    numbers, strings and None carry over to new recordings. Any other argument, such as an array,
    may describe the fitted recordings, so you must pass its value for the new recordings.

    :ivar samples: the draws of each site, as a tensor ``(chain, draw, ...)``. Every chain's classes
        are renumbered to match those of :attr:`best_chain`, unless that would change the model's
        density, as when the classes have different priors. In that case a note says so. The
        params and the buffers of any network are included, under Pyro's names for params.
    :ivar log_likelihood: the log likelihood at each sweep, warm-up included, with the segmentation
        summed out; ``(chain, sweep)``. It is a sum over recordings. For speed, a recording of more
        than 16 times ``max_duration`` frames is cut into stretches. Each cut holds one segment's
        start and class fixed, so that recording's term is the joint log density of its data and
        those starts and classes.
    :ivar chain_distance: the share of frames that two chains label differently, after their classes
        have been matched; ``(chain, chain)``.
    :ivar class_names: the name of each class. You can name classes with :meth:`rename`, or by
        giving the fit known labels as text. The default name is the class's number as a string.
    :ivar notes: a list of strings that say what was decided on the user's behalf, with any
        warnings.
    :ivar interrupted: whether Ctrl-C ended the run early.
    :ivar background: the label of the class that collects idle time and one-off movement, if
        :func:`segment` found such a class, and otherwise None.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets
    >>> recordings = datasets.gestures(3, 6, num_classes=3)
    >>> [len(recording) for recording in recordings]
    [118, 123, 122]
    >>> model = RFFHSMM(num_classes=3, min_duration=15, mean_duration=20, max_duration=30)
    >>> result = BlockedGibbs(model).run(recordings[:2], num_sweeps=10)
    >>> result.class_names
    ['0', '1', '2']
    >>> result.samples["transition"].shape  # one chain, and five draws after warm-up
    torch.Size([1, 5, 3, 3])
    >>> new = recordings[2]  # the examples of the methods use this recording, which was not fitted
    """

    samples: Values
    log_likelihood: Tensor
    chain_distance: Tensor
    class_names: list[str]
    notes: list[str]
    interrupted: bool = False
    background: int | None = None

    # The remaining fields are for the rest of the package, and not for users.
    record: SamplingRecord  # what the diagnostics need to know about the run
    fitted: FittedModel  # the model with its draws, which can be applied to other recordings
    segmentation: Segmentation  # the segments of the fitted recordings
    recipe: ModelRecipe | None = None  # how `segment` built the model; None for other fits
    # The sampler's notes as `Note` objects, which say what each is about, so that `segment` can
    # choose which to show the user. They are not saved.
    sampler_notes: Sequence[Note] = ()

    @property
    def model(self) -> Model | None:
        """The Pyro model that was fitted.

        The result works with a shallow copy, so setting this object's attributes does not change
        the result's answers. If anything else that the model reads is changed, such as a global,
        the methods that run the model raise ``ValueError``.

        A saved file holds no code, so it cannot hold every model. If the file lacks the model, this
        is None in the loaded result unless you pass the model to :func:`load`.

        Example:

        >>> result.model is model
        True
        """
        return self.fitted.original_model

    @property
    def best_chain(self) -> int:
        """The index of the chain with the highest mean log likelihood late in the run.

        The mean is taken over the last quarter of the sweeps.

        Example:

        >>> result.best_chain
        0
        """
        return self.fitted.best_chain

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """A table of convergence diagnostics, with a row for each sampled site.

        A last row describes the log likelihood. The columns are:

        - ``size``: the number of elements in one draw of the site.
        - ``r_hat``, ``max_r_hat``: the median and the maximum of split R-hat over the elements.
        - ``ess``, ``min_ess``: the median and the minimum of the effective sample size, which
          counts the draws of all chains.
        - ``divergent``: the share of the site's Hamiltonian moves after warm-up that diverged; zero
          if it has no such moves.
        - ``converged``: whether R-hat is low enough, the effective sample size is high enough, and
          ``divergent`` is at most 0.1. The limit on R-hat is normally 1.05. It is higher for a
          short run or a site with many elements, because R-hat is then more often high by chance.

        R-hat and the effective sample size are NaN if the site never changed, or if each chain has
        fewer than four draws. A site that never changed can still count as converged if it is
        discrete or is drawn exactly. For a large site, both statistics are computed from at most
        10,000 elements.

        Example:

        >>> list(result.diagnostics.index)
        ['initial', 'transition', 'weights', '(log likelihood)']
        >>> list(result.diagnostics.columns)
        ['size', 'r_hat', 'max_r_hat', 'ess', 'min_ess', 'divergent', 'converged']
        """
        return diagnose(self.fitted.latent, self.log_likelihood, self.record)

    @cached_property
    def labels(self) -> list[Tensor]:
        """The class of every frame, as an int64 tensor ``(frames,)`` for each fitted recording.

        In a result of :meth:`BlockedGibbs.run`, the labels are the best chain's last draw of the
        segmentation. In a result of :func:`segment`, they are the most probable (Viterbi)
        segmentation, given any labels that were known. :func:`segment` does not fit long gaps
        (stretches with nothing observed), and their frames have the label -1.

        Example:

        >>> [labels.shape for labels in result.labels]
        [torch.Size([118]), torch.Size([123])]
        """
        return self.segmentation.labels(self.fitted.preparation)

    @cached_property
    def segments(self) -> pd.DataFrame:
        """The segmentation in :attr:`labels`, as a table with a row for each segment.

        The columns are:

        - ``sequence``: the index of the recording.
        - ``start``, ``stop``: the segment's first frame, and one past its last frame.
        - ``class``: its label.
        - ``name``: its class's name. This column is present only if some class has been named.
        - ``start_time``, ``stop_time``: in seconds. These are present only if the frame rate or the
          frames' times are known.

        Example:

        >>> list(result.segments.columns)
        ['sequence', 'start', 'stop', 'class']
        >>> result.segments.groupby("sequence")["stop"].max().tolist()
        [118, 123]
        """
        return self._segment_table(self.segmentation)

    def predict(
        self, sequences: Sequences, *, model_kwargs: ModelKwargs | None = None
    ) -> list[Tensor]:
        """Label new recordings with their most probable (Viterbi) segmentation.

        The parameters are those of the best chain's last draw.

        :param sequences: the new recordings, each ``(frames, channels)``.
        :param model_kwargs: the model's keyword arguments for these recordings. Those that were
            Python numbers, strings or None in the fit carry over unless you give them again.
        :returns: for each recording, an int64 tensor ``(frames,)`` with the class of every frame,
            or -1 in a long gap.
        :raises ValueError: if a recording belongs to a group (such as a subject) that had no
            recordings in the fit. :func:`adapt` infers the parameters of such a group.

        Example:

        >>> (labels,) = result.predict(new)
        >>> labels.shape
        torch.Size([122])
        """
        fitted, batch = self._accept_new_recordings(sequences, model_kwargs)
        return fitted.viterbi(batch).labels(fitted.preparation)

    def predict_segments(
        self, sequences: Sequences | Batch, *, model_kwargs: ModelKwargs | None = None
    ) -> pd.DataFrame:
        """Segment new recordings as :meth:`predict` does, and return a table of the segments.

        :param sequences: the new recordings, each ``(frames, channels)``. The table's times need a
            frame rate. If no new recording carries one (a plain array does not), the rate of the
            fitted recordings is used.
        :param model_kwargs: the model's keyword arguments for these recordings.
        :returns: a table with a row for each segment and the columns of :attr:`segments`:
            ``sequence`` (the recording's index), ``start``, ``stop`` (exclusive) and ``class``, and
            ``name``, ``start_time`` and ``stop_time`` where those are known.

        Example:

        >>> segments = result.predict_segments(new)
        >>> list(segments.columns)
        ['sequence', 'start', 'stop', 'class']
        >>> int(segments["stop"].iloc[-1])
        122
        """
        fitted, batch = self._accept_new_recordings(sequences, model_kwargs)
        if not any(batch.rates):
            batch = batch._replace(fps=self.segmentation.fps or fitted.preparation.fps)
        return self._segment_table(fitted.viterbi(batch))

    def probabilities(
        self, sequences: Sequences | None = None, *, model_kwargs: ModelKwargs | None = None
    ) -> list[Marginals]:
        """Return the posterior probabilities of each frame's class and of segment boundaries.

        They are averaged over about 24 draws, which are spread evenly through the chains. A run
        with fewer draws uses them all.

        :param sequences: new recordings, each ``(frames, channels)``. The default is the fitted
            recordings, conditioned on any labels that were known in the fit. A loaded result does
            not hold the fitted recordings, so it has no default.
        :param model_kwargs: the model's keyword arguments for these recordings.
        :returns: for each recording, a named tuple. Its ``classes`` ``(frames, num_classes)`` is
            the probability of each class, and its ``boundaries`` ``(frames,)`` is the probability
            that a segment starts at the frame. Both are zero in a long gap. But if the recording
            was resampled to a higher frame rate, the gap's first frame may get some boundary
            probability.

        Example:

        >>> (marginals,) = result.probabilities(new)
        >>> marginals.classes.shape, marginals.boundaries.shape
        (torch.Size([122, 3]), torch.Size([122]))
        """
        fitted, batch, known_labels = self._fitted_or_new_recordings(sequences, model_kwargs)
        block_marginals = fitted.marginals(batch, known_labels)
        return _marginals_by_recording(block_marginals, fitted.preparation, batch)

    def trajectories(
        self, sequences: Sequences | None = None, *, model_kwargs: ModelKwargs | None = None
    ) -> list[Tensor]:
        """Return the fitted trajectory along each recording, which also fills in missing values.

        It is the emission's mean along the most probable segmentation, at the best chain's last
        draw. It includes the recording's offset and the effects of any inputs and lags. The lags
        are the recorded frames, of which a missing value counts as the last one observed.

        If :func:`segment` averaged blocks of frames, the trajectory is interpolated between them.
        If it mended the recordings, whatever it removed is taken from the recording itself, or from
        the neighbouring frames where values are missing: an angle's whole turns, a quaternion's
        sign, and a body's location and heading.

        :param sequences: new recordings, each ``(frames, channels)``. The default is the fitted
            recordings, conditioned on any labels that were known in the fit. A loaded result does
            not hold the fitted recordings, so it has no default.
        :param model_kwargs: the model's keyword arguments for these recordings.
        :returns: for each recording, a tensor ``(frames, channels)`` in the recorded units, with
            the channels in their fitted order. It has values where the recording is missing. But it
            is NaN in long gaps, which have the label -1, and in a channel of which :func:`segment`
            saw no value.
        :raises ValueError: if the emission has no finite mean, or if the model observes a transform
            of its data, as in ``obs=data.log()``.

        Example:

        >>> damaged = new.copy()
        >>> damaged.iloc[40:45, 0] = None
        >>> (trajectory,) = result.trajectories(damaged)
        >>> trajectory.shape, bool(trajectory.isnan().any())
        (torch.Size([122, 3]), False)
        """
        return fitted_trajectories(*self._fitted_or_new_recordings(sequences, model_kwargs))

    def held_out(
        self,
        sequences: Sequences,
        num_draws: int = NUM_DRAWS,
        *,
        model_kwargs: ModelKwargs | None = None,
    ) -> pd.DataFrame:
        """Estimate the log posterior predictive density of each new recording, with its error.

        The estimate is ``log(mean(likelihood))``. The mean is over posterior draws, and each
        likelihood has the segmentation summed out. The density refers to the data in their recorded
        units. If :func:`segment` dropped channels or averaged blocks of frames, the density is that
        of the block means of the remaining channels.

        :param sequences: the new recordings, each ``(frames, channels)``.
        :param num_draws: the number of draws to aim for. It is divided by the number of chains and
            rounded down. Each chain gives that many draws (at least one), or all its draws if it
            has too few.
        :param model_kwargs: the model's keyword arguments for these recordings.
        :returns: a table with a row for each recording, indexed by its name. The columns are:

            - ``frames``: the recording's length.
            - ``log_likelihood``: the estimate, in nats.
            - ``error``: the estimate's Monte Carlo error, with an allowance for its downward bias.
            - ``effective_draws``: the effective number of draws in the average. Below five, the
              estimate is probably too low and its error is rough.
            - ``draws``: the number of draws that were used.

        Example:

        >>> table = result.held_out(new, num_draws=4)
        >>> list(table.columns)
        ['frames', 'log_likelihood', 'error', 'effective_draws', 'draws']
        >>> table["draws"].tolist()
        [4]
        """
        fitted, batch = self._accept_new_recordings(sequences, model_kwargs)
        if batch.is_prepared and fitted.preparation.takes_prepared:
            issue_warnings([PREPARED_WARNING])
        return held_out_table(fitted, batch, num_draws)

    def held_out_log_likelihood(
        self,
        sequences: Sequences,
        num_draws: int = NUM_DRAWS,
        *,
        model_kwargs: ModelKwargs | None = None,
    ) -> float:
        """Estimate the total log posterior predictive density of new recordings.

        A warning is issued if the estimate for any recording has fewer than five effective draws
        (see :meth:`held_out`), because that estimate is probably too low.

        :param sequences: the new recordings, each ``(frames, channels)``.
        :param num_draws: the number of draws to aim for, as in ``held_out``.
        :param model_kwargs: the model's keyword arguments for these recordings.
        :returns: the sum of the ``log_likelihood`` column of :meth:`held_out`, in nats.

        Example:

        >>> result.held_out_log_likelihood(new) > result.held_out_log_likelihood(new + 5)
        True
        """
        table = self.held_out(sequences, num_draws, model_kwargs=model_kwargs)
        issue_warnings(held_out_notes(table))
        return float(table["log_likelihood"].sum())

    def simulate(
        self,
        lengths: Sequence[int],
        seed: int = 0,
        *,
        posterior: bool = False,
        model_kwargs: ModelKwargs | None = None,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Simulate new recordings from the model, at one posterior draw of its parameters.

        :param lengths: the number of frames of each recording.
        :param seed: the seed of the simulation. The global random state is left unchanged.
        :param posterior: if false, the draw is the best chain's last. If true, the seed picks it
            from all draws of all chains. Calls with different seeds then sample the posterior
            predictive distribution, as a predictive check needs. The recordings of one call share
            their draw.
        :param model_kwargs: the model's keyword arguments for the simulated recordings.
        :returns: two lists with an entry for each recording: its frames ``(frames, channels)``, in
            the units of the data, and its labels ``(frames,)``.
        :raises ValueError: if the model observes a transform of its data, as in ``obs=data.log()``,
            or computes parameters or covariates from its data.

        Example:

        >>> frames, labels = result.simulate([50, 80], seed=1)
        >>> frames[1].shape, labels[1].shape
        (torch.Size([80, 3]), torch.Size([80]))
        >>> replicates = [result.simulate([122], seed, posterior=True)[0][0] for seed in range(20)]
        >>> len([frames.std(0) for frames in replicates])  # to compare with new.std()
        20
        """
        for length in lengths:
            check_count("Each length", length)
        lengths = [int(length) for length in lengths]
        preparation = self.fitted.preparation
        fitted = self.fitted.with_model_kwargs(model_kwargs)
        fitted.require_unchanged()
        placeholder = fitted.placeholder_signal(lengths)
        fitted.require_untransformed_data(placeholder, "simulate")
        with isolated_state(seed):
            chain, draw = fitted.random_draw() if posterior else (fitted.best_chain, -1)
            hsmm = fitted.trace(placeholder, chain, draw).hsmm
            frames, labels = hsmm.sample_with_labels()

        # Bring each recording back to the data's units, and expand each model frame into its block.
        recordings = frames.reshape(hsmm.event_shape).split(preparation.lengths_in_blocks(lengths))
        frames = torch.cat([preparation.restore(recording[None])[0] for recording in recordings])
        labels = fitted.merging.map_labels(fitted.class_permutations[chain][labels.flatten()])
        return (
            preparation.expand_blocks(frames, lengths),
            preparation.expand_blocks(labels, lengths),
        )

    def prepare(
        self, sequences: Sequences | None = None, *, model_kwargs: ModelKwargs | None = None
    ) -> list[Tensor]:
        """Return recordings in the form in which :attr:`model` sees them.

        :func:`segment` rescales, averages and cuts recordings before it fits them. This method does
        the same, and subtracts each recording's offset, so that you can see what the model sees.

        To fit a variant of the model, use ``refit``. You can also run :class:`BlockedGibbs` on the
        prepared recordings, but with a warning: that fit's densities are in the prepared units, so
        they cannot be compared with this result's, and it cannot label raw recordings.

        :param sequences: the recordings, each ``(frames, channels)``; by default the fitted ones.
        :param model_kwargs: has no effect. It is accepted for consistency with the other methods.
        :returns: a tensor ``(model frames, model channels)`` for each recording. A recording that
            is cut at long gaps gives one tensor for each stretch between them.

        Example:

        >>> [prepared.shape for prepared in result.prepare(new)]
        [torch.Size([122, 3])]
        """
        fitted, batch = self.fitted, self.checked_recordings(sequences)
        # The model is needed only to estimate the recordings' offsets.
        prepare = fitted.preparation if fitted.random_intercepts is None else fitted.prepare
        prepared = prepare(batch).split()
        return PreparedRecordings(prepared) if fitted.preparation.steps else prepared

    def stream(self, lag: int | None = None, *, model_kwargs: ModelKwargs | None = None) -> Stream:
        """Start an online filter that labels one live recording as its frames arrive.

        The parameters are those of the best chain's last draw.

        :param lag: a segment is normally reported within this many frames of its end. The report
            can come later if it takes more frames to reveal that the segment has ended. With a
            longer lag, the segments agree more often with :meth:`predict`. The default is about
            three times the longest allowed duration.
        :param model_kwargs: the model's keyword arguments for this recording. An argument with a
            row for each frame may instead be passed to each ``push``.
        :returns: a :class:`~pyro_rffhsmm.results.stream.Stream`, to which frames can be pushed.

        Example:

        >>> stream = result.stream(lag=40)
        >>> stream.push(new[:10]).probabilities.shape
        torch.Size([10, 3])
        """
        issue_warnings(self.fitted.prediction_notes(None))
        return Stream(self.fitted, self.segmentation.lengths, lag, model_kwargs or {})

    def refit(
        self,
        sequences: Sequences | None = None,
        *,
        model: Model | None = None,
        priors: Priors | None = None,
        num_sweeps: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
        distributed: bool = False,
    ) -> "Result":
        """Fit a variant of the model to the same recordings, starting from this result.

        The variant has this result's preparation, bounds on durations, known labels, subjects and
        number of chains, so :func:`compare` can compare the two. It starts from this result's
        segmentation and makes no search. So it is quick, and its classes keep their numbers and
        names. A variant that should find classes of its own needs a new call of :func:`segment`.

        A refit uses the default sampler, without any ``optim``, ``updates`` or ``schedule`` that
        you gave :class:`BlockedGibbs`. Params that were learnt keep their values.

        :param sequences: the recordings that were fitted. They are needed only if the result was
            loaded from a file.
        :param model: the new model, as for :func:`segment`: a class or function that builds it. If
            this result is from :class:`BlockedGibbs`, give a Pyro model or a class instead. By
            default the model is the one that was fitted, with any priors that were swapped in. A
            new model does not inherit those priors.
        :param priors: distributions that replace the priors of latent sites, by the sites' names.
        :param num_sweeps: the number of Gibbs sweeps, of which the first half are warm-up. The
            default is that of :func:`segment`, or as many as a run of ``BlockedGibbs`` made.
        :param seed: the random seed. Torch's global random state is left unchanged.
        :param progress: whether to show a progress bar. By default it appears in a terminal or
            notebook, after two seconds.
        :param distributed: whether all processes refit together. Pass True if the fit was
            distributed.
        :returns: a new result. This result is not changed.
        :raises ValueError: if the new model has another number of classes, other bounds on
            durations or other censoring; or if the recordings are not the fitted ones. A loaded
            result can check only their lengths and channels.

        Example:

        >>> import pyro.distributions as dist
        >>> variant = result.refit(priors={"weights": dist.Normal(0.0, 0.01)}, num_sweeps=2)
        >>> bool(variant.samples["weights"].std() < result.samples["weights"].std())
        True
        """
        # A refit needs the layers above this one, so they are imported only now.
        from pyro_rffhsmm.auto.refitting import refit

        batch = self.checked_recordings(sequences)
        fitted_batch = self.segmentation.batch or batch
        if batch.lengths != self.segmentation.lengths or not all(
            map(have_same_values, batch.values, fitted_batch.values)
        ):
            raise ValueError(
                "These are not the recordings that were fitted. Pass those as sequences, or fit "
                "other recordings with segment or BlockedGibbs."
            )
        variant = refit(self, batch, model, priors, num_sweeps, seed, progress, distributed)
        issue_warnings(variant.sampler_notes)
        return variant

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, a library for diagnosing and plotting MCMC runs.

        :returns: ArviZ's container (``InferenceData`` before ArviZ 1.0), with ``samples`` as
            its ``posterior`` group.
        :raises ImportError: if ArviZ, which is optional, is not installed.

        Example:

        >>> sorted(result.to_arviz().posterior.data_vars)
        ['initial', 'transition', 'weights']
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        posterior = {name: value.cpu().numpy() for name, value in self.samples.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def save(self, path: FilePath) -> None:
        """Write the result to one file, which :func:`load` reads.

        The file holds neither the recordings' values nor any code, so a model of your own must be
        passed to :func:`load` again.

        :param path: the file to write. An existing file is replaced only once the new one is
            complete.

        Example:

        >>> from pyro_rffhsmm import load
        >>> result.save("model.pt")
        >>> load("model.pt").segments.equals(result.segments)
        True
        """
        write_result(path, vars(self))

    def summary(self) -> pd.DataFrame:
        """Summarise how much each class is used in the fitted recordings.

        :returns: a table with a row for each class that has segments, indexed by its label. The
            columns are:

            - ``name``: the class's name. This column is present only if some class has been named.
            - ``segments``: its number of segments.
            - ``share``: its share of all frames, including those in long gaps, to three decimals.
            - ``median frames``: the median duration of its segments.

        Example:

        >>> list(result.summary().columns)
        ['segments', 'share', 'median frames']
        """
        table = self.segments.assign(frames=self.segments["stop"] - self.segments["start"])
        durations = table.groupby("class")["frames"]
        share = (durations.sum() / sum(self.segmentation.lengths)).round(3)
        summary = pd.DataFrame(
            {"segments": durations.size(), "share": share, "median frames": durations.median()}
        )
        if self.has_names:
            summary.insert(0, "name", [self.class_names[label] for label in summary.index])
        return summary

    def usage(
        self, sequences: Sequences | None = None, *, model_kwargs: ModelKwargs | None = None
    ) -> pd.DataFrame:
        """Tabulate how often and for how long each class occurs in each recording.

        :param sequences: new recordings, which are segmented as by :meth:`predict`. By default the
            table describes :attr:`segments`.
        :param model_kwargs: the model's keyword arguments for the new recordings.
        :returns: a table with a row for each pair of a recording and a class. Classes that occur in
            none of the recordings are left out. The columns are:

            - ``sequence``, ``recording``: the recording's index and name.
            - ``class``, ``name``: the class's label and name.
            - ``segments``: its number of segments.
            - ``bouts``: its number of bouts. A bout is an unbroken run of segments of one class.
            - ``share``: its share of the recording's frames, not counting long gaps.
            - ``frames``: its total duration.
            - ``mean_frames``, ``median_frames``, ``std_frames``: statistics of its segments'
              durations, or NaN where there are too few segments.

            If the frame rate or the frames' times are known, a column ``seconds`` also gives the
            total duration, and the three statistics are ``mean_seconds``, ``median_seconds`` and
            ``std_seconds`` instead.

        Example:

        >>> result.usage().groupby("sequence")["frames"].sum().tolist()
        [118, 123]
        """
        segments, recording_names = self._segments_and_recording_names(sequences, model_kwargs)
        return usage_table(segments, recording_names, self.class_names)

    def transitions(
        self, sequences: Sequences | None = None, *, model_kwargs: ModelKwargs | None = None
    ) -> pd.DataFrame:
        """Count how often a segment of each class is followed by a segment of each class.

        A transition is not counted if it crosses a long gap or a jump in the frames' times.

        :param sequences: new recordings, which are segmented as by :meth:`predict`. By default the
            table describes :attr:`segments`.
        :param model_kwargs: the model's keyword arguments for the new recordings.
        :returns: a table in which each recording has a row for each transition that occurs in it.
            The columns are:

            - ``sequence``, ``recording``: the recording's index and name.
            - ``from_class``, ``from_name``: the label and name of the earlier segment's class.
            - ``to_class``, ``to_name``: the label and name of the later segment's class.
            - ``count``: the number of such transitions.

        Example:

        >>> list(result.transitions().columns)
        ['sequence', 'recording', 'from_class', 'from_name', 'to_class', 'to_name', 'count']
        """
        segments, recording_names = self._segments_and_recording_names(sequences, model_kwargs)
        return transition_table(segments, recording_names, self.class_names)

    def rename(self, names: Mapping[ClassKey, str]) -> "Result":
        """Return a copy of the result in which some classes have new names.

        :param names: maps a class, by its label or its present name, to its new name, as in
            ``{7: "walk", "sit": "rest"}``.
        :returns: the copy. This result is not changed.
        :raises ValueError: if a class does not exist, a name is empty, or two classes would have
            the same name.

        Example:

        >>> result.rename({0: "wave", 2: "clap"}).class_names
        ['wave', '1', 'clap']
        """
        class_names = rename_classes(self.class_names, names)
        return replace(self, class_names=class_names, notes=list(self.notes))

    def merge(self, classes: Sequence[ClassKey], name: str | None = None) -> "Result":
        """Return a copy of the result that reports several classes as one.

        The merged class takes the label of the first entry of ``classes``, in predictions too. The
        labels of the later entries fall out of use. All other classes keep their labels.
        Nothing is fitted again: the model keeps separate parameters for each of the merged classes.

        :param classes: two or more classes, each by its label or its name.
        :param name: the name of the merged class. The default is that of the first class in
            ``classes`` that has been named.
        :returns: the copy. This result is not changed.
        :raises ValueError: if there are fewer than two distinct classes, or if one does not exist
            or has already been merged into another.

        Example:

        >>> merged = result.merge([0, 2], name="wave")
        >>> merged.class_names
        ['wave', '1', '2']
        >>> 2 in merged.predict(new)[0]
        False
        """
        keys = [classes] if isinstance(classes, str | int) else classes
        labels = list(dict.fromkeys(class_number(key, self.class_names) for key in keys))
        if len(labels) < 2:
            raise ValueError(f"merge needs a list of two or more classes, not {classes!r}.")
        for label in labels:
            if not self.fitted.merging.model_classes(label):
                raise ValueError(
                    f"Class {label} has been merged into another. "
                    "Give the class that it was merged into instead."
                )

        names = list(self.class_names)
        name = name or next((names[label] for label in labels if names[label] != str(label)), None)
        merged_label, *absorbed_labels = labels
        new_labels = torch.arange(len(names))
        for label in absorbed_labels:
            new_labels[label] = merged_label
            names[label] = str(label)
        merged = self.with_merged_classes(new_labels, names)
        return merged.rename({} if name is None else {merged_label: name})

    def __repr__(self) -> str:
        """Show the headline, the summary table and the notes."""
        table = self.summary().reset_index().to_string(index=False)
        return "\n".join([self.headline(), table, *self.notes])

    def _repr_html_(self) -> str:
        """Show the headline, the summary table and the notes as HTML, for notebooks."""
        table = self.summary().reset_index().to_html(index=False, border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p>{html.escape(self.headline())}</p>{table}{notes}"

    # The next four members are for the rest of the package, and not for users.

    def headline(self) -> str:
        """Return one sentence that counts the segments, classes, recordings, frames and chains."""
        lengths = self.segmentation.lengths
        # The chains of `segment` share their start, so no chain is better than another.
        chains = f", from the best of {plural(len(self.log_likelihood), 'chain')}"
        return (
            f"{plural(len(self.segments), 'segment')} of "
            f"{plural(self.segments['class'].nunique(), 'class')} in "
            f"{plural(len(lengths), 'recording')} ({plural(sum(lengths), 'frame')})"
            f"{'' if self.recipe else chains}."
        )

    @property
    def has_names(self) -> bool:
        """Whether any class has a name other than its number."""
        return any(name != str(label) for label, name in enumerate(self.class_names))

    def with_merged_classes(self, new_labels: Tensor, class_names: list[str]) -> "Result":
        """Return a copy with new labels, in which classes that share a label are reported as one.

        :param new_labels: ``(C,)``; label ``i`` of this result becomes ``new_labels[i]``.
        :param class_names: the copy's class names, indexed by new label.
        """
        segments = self.segmentation.segments
        segments = segments._replace(label=new_labels.to(segments.label)[segments.label])
        merging = self.fitted.merging.followed_by(new_labels, len(class_names))
        return replace(
            self,
            class_names=class_names,
            background=None if self.background is None else int(new_labels[self.background]),
            fitted=replace(self.fitted, merging=merging),
            segmentation=replace(self.segmentation, segments=segments),
        )

    def checked_recordings(self, sequences: Sequences | Batch | None) -> Batch:
        """Return recordings as a ``Batch``, with their channels in the order of the fit.

        :param sequences: the recordings, or None for the fitted ones.
        :raises ValueError: if the channels do not match, or if ``sequences`` is None and the result
            was loaded from a file.
        """
        if sequences is not None:
            return self.fitted.preparation.check(sequences)
        if self.segmentation.batch is None:
            raise ValueError("A saved result does not hold its recordings. Pass them as sequences.")
        return self.segmentation.batch

    def _accept_new_recordings(
        self, sequences: Sequences | Batch, model_kwargs: ModelKwargs | None
    ) -> tuple[FittedModel, Batch]:
        """Check that new recordings have the fitted channels, and set their keyword arguments.

        The new recordings will be prepared as the fitted ones were. This method warns if a
        recording has another frame rate, or if it needs a repair that the fit's notes do not
        mention. It also warns if the model looks up parameters by a recording's index in the list,
        because a new recording would then get a fitted recording's parameters.

        :returns: the fitted model with these keyword arguments, and the checked recordings.
        """
        batch = self.fitted.preparation.check(sequences)
        fitted = self.fitted.with_model_kwargs(model_kwargs, batch)
        issue_warnings(fitted.prediction_notes(batch))
        return fitted, batch

    def _fitted_or_new_recordings(
        self, sequences: Sequences | None, model_kwargs: ModelKwargs | None
    ) -> tuple[FittedModel, Batch, Tensor | None]:
        """Do as ``_accept_new_recordings`` does, but take None for the fitted recordings.

        :returns: also the labels that were known in the fit, or None for new recordings.
        """
        if sequences is not None:
            return *self._accept_new_recordings(sequences, model_kwargs), None
        fitted = replace(self.fitted, kwargs={**self.fitted.kwargs, **(model_kwargs or {})})
        return fitted, self.checked_recordings(None), self.segmentation.known

    def _segments_and_recording_names(
        self, sequences: Sequences | None, model_kwargs: ModelKwargs | None
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return a pair: a table like ``segments``, and a list of the recordings' names.

        :param sequences: new recordings to segment, or None for the fitted ones.
        """
        if sequences is None:
            return self.segments, self.segmentation.names
        batch = self.checked_recordings(sequences)
        return self.predict_segments(batch, model_kwargs=model_kwargs), batch.names

    def _segment_table(self, segmentation: Segmentation) -> pd.DataFrame:
        """Return a segmentation as a table, with a ``name`` column if any class has been named."""
        names = self.class_names if self.has_names else None
        return segmentation.table(self.fitted.preparation, names)


def load(path: FilePath, model: Model | None = None) -> Result:
    """Read a result that :meth:`Result.save` wrote. No code in the file is run.

    The file does not hold the fitted recordings, so you must pass them to any method that needs
    their values, such as ``probabilities``.

    :param path: the file to read. Files written by earlier releases can be read too.
    :param model: the model that was fitted. It is needed if it is your own function or subclass, or
        a built-in model with a prior that the file cannot describe. For a result of
        :func:`segment`, you may give the class or function that you gave to the fit as ``model``.
        Priors that were swapped in by name are applied again. If you omit a model that is needed,
        the result has its labels and samples but cannot predict.
    :returns: the :class:`Result`.
    :raises ValueError: if the file is damaged, is not a model file or comes from a newer release,
        or if ``model`` is found to differ from the model that was fitted.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, load
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> BlockedGibbs(RFFHSMM(3, 15, 20, 30)).run(recordings[0], num_sweeps=2).save("model.pt")
    >>> load("model.pt").predict(recordings[1])[0].shape
    torch.Size([123])
    """
    return Result(**read_result(path, model))


def _marginals_by_recording(
    block_marginals: Marginals, preparation: Preparation, batch: Batch
) -> list[Marginals]:
    """Convert probabilities for the model's frames into probabilities for each recording's frames.

    All frames of a block get the block's class probabilities, but only its first frame gets its
    boundary probability.

    :param block_marginals: has a row for each block of each piece, with the pieces end to end.
    :param preparation: the fit's map from recordings to model frames.
    :param batch: the recordings that the probabilities describe.
    """
    pieces = preparation.pieces(batch)
    lengths = batch.lengths
    classes_by_piece = preparation.expand_blocks(block_marginals.classes, pieces.size)
    classes = pieces.to_recordings(classes_by_piece, lengths, 0.0)

    # For every block, find its piece and its index within that piece.
    num_blocks = torch.tensor(
        preparation.lengths_in_blocks(pieces.size), device=block_marginals.classes.device
    )
    piece, block, _ = split_evenly(num_blocks, num_blocks)

    # Find each block's first frame, as an index into the recordings laid end to end.
    first_frame = pieces.to_recording_frame(piece, block * preparation.block_size)
    sequence = num_blocks.new_tensor(pieces.sequence)[piece]
    first_frame += start_offsets(num_blocks.new_tensor(lengths))[sequence]

    # A recording with a lower frame rate than the model's is upsampled. Several blocks may then
    # start at one recorded frame, so their probabilities are added and capped at 1. A piece's last
    # block may start just past the piece's end, so `totals` has a spare entry.
    totals = block_marginals.boundaries.new_zeros(sum(lengths) + 1)
    totals.index_add_(0, first_frame, block_marginals.boundaries)
    boundaries = totals[:-1].clamp_(max=1).split(lengths)
    return [Marginals(*pair) for pair in zip(classes, boundaries, strict=True)]
