import numpy as np
import pandas as pd
import pytest
from sktime.utils.estimator_checks import check_estimator

from pyro_rffhsmm import datasets
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.sktime import MotionSegmenter

DATA = datasets.gestures(2, 15, num_classes=3)


@pytest.mark.slow
def test_sktimes_own_checks():
    outcomes = check_estimator(MotionSegmenter, raise_exceptions=True, verbose=False)
    assert len(outcomes) > 50 and set(outcomes.values()) == {"PASSED"}


def test_it_labels_a_new_series():
    segmenter = MotionSegmenter(3, mean_duration=20, num_chains=2).fit(DATA[0])
    labels = segmenter.transform(DATA[1])["labels"].to_numpy()
    assert labels.tolist() == segmenter.result_.predict(DATA[1])[0].tolist()
    assert normalized_hamming_distance(labels, DATA.truth[1]) < 0.1


def test_known_segments_keep_their_classes():
    first = int(np.argmax(DATA.truth[0] != DATA.truth[0][0]))
    known = pd.DataFrame({"ilocs": [pd.Interval(0, first, "left")], "labels": [2]})
    segmenter = MotionSegmenter(3, mean_duration=20, num_chains=2).fit(DATA[0], known)
    assert segmenter.predict(DATA[0])["labels"][0] == 2
