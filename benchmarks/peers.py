"""Other ways to label frames, each as a method of ``protocols``."""

import numpy as np
import pandas as pd
from common import standardised
from hmmlearn.hmm import GaussianHMM
from protocols import Task
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier


def plain_hmm(task: Task) -> np.ndarray:
    """Full covariance and 30 iterations; the best likelihood of three starts."""
    arrays = standardised(task.recordings, np.float64)
    joined, lengths = np.concatenate(arrays), [len(own) for own in arrays]
    seeds = range(task.seed, task.seed + 3)
    starts = [GaussianHMM(task.num_classes, "full", n_iter=30, random_state=n) for n in seeds]
    best = max(starts, key=lambda hmm: hmm.fit(joined, lengths).score(joined, lengths))
    return best.predict(joined, lengths)


def k_means(task: Task) -> np.ndarray:
    """Of the means and deviations over half a typical segment."""
    clusters = KMeans(task.num_classes, n_init=10, random_state=task.seed)
    return clusters.fit_predict(_windows(task, 0.5))


def forest(task: Task) -> np.ndarray:
    """Trained on the examples' windows of three widths, with its votes smoothed."""
    features = np.hstack([_windows(task, share) for share in (0.1, 0.3, 1.0)])
    known = pd.Series(np.concatenate(task.known)).dropna().astype(str)
    trees = RandomForestClassifier(200, random_state=task.seed).fit(features[known.index], known)
    votes = pd.DataFrame(trees.predict_proba(features), columns=trees.classes_)
    smoothed = votes.rolling(max(1, task.duration // 4), min_periods=1, center=True).mean()
    return smoothed.idxmax(axis=1).to_numpy()


def _windows(task: Task, share: float) -> np.ndarray:
    """Each channel's mean and deviation around each frame, over a share of the typical duration."""
    width, parts = max(3, round(share * task.duration)), []
    for own in standardised(task.recordings, np.float64):
        around = pd.DataFrame(own).rolling(width, min_periods=1, center=True)
        parts.append(np.hstack([around.mean(), around.std(ddof=0)]))
    return np.concatenate(parts)
