"""alibi-detect's online MMD, and river's ADWIN and Page-Hinkley on each column, as methods for the protocols.

Each takes a `strictness`, where 0 is the method as asked for (or its defaults, if it takes no rate)
and more means fewer alarms. Rows are standardised by the training rows, and a detector starts over
after each alarm.
"""

import numpy as np

_MOST_REFERENCE_ROWS = 1000
_MMD_WINDOW = 20
_fitted = {}


def _standardiser(runs):
    normal = np.concatenate(runs)
    centre, spread = normal.mean(0), np.where(normal.std(0) > 1e-9, normal.std(0), 1)
    return lambda x: (x - centre) / spread


def fit_mmd(reference, arl, bootstraps):
    import torch
    from alibi_detect.cd import MMDDriftOnline

    torch.manual_seed(0)
    np.random.seed(0)
    return MMDDriftOnline(
        reference.astype(np.float32), arl, _MMD_WINDOW, backend="pytorch", n_bootstraps=bootstraps, verbose=False
    )


def mmd(strictness):
    def method(runs, arl):
        standard, normal = _standardiser(runs), np.concatenate(runs)
        key = (normal.tobytes(), arl)
        if key not in _fitted:
            reference = standard(normal[np.random.default_rng(0).permutation(len(normal))[:_MOST_REFERENCE_ROWS]])
            detector = fit_mmd(reference, arl, max(1000, 2 * arl))._detector
            _fitted[key] = detector, np.array(detector.thresholds)
        detector, thresholds = _fitted[key]

        def detect(rows):
            detector.thresholds, alarms = thresholds * 2**strictness, []
            detector.reset_state()
            for t, row in enumerate(standard(rows).astype(np.float32)):
                if detector.score(row) > detector.get_threshold(detector.t):
                    alarms.append(t)
                    detector.reset_state()
            return alarms

        return detect

    return method


def _on_each_column(make):
    def method(runs, arl):
        standard = _standardiser(runs)
        warm_up = standard(runs[-1][-200:]).T.tolist()

        def fresh(primer):
            detectors = [make() for _ in primer]
            for detector, values in zip(detectors, primer, strict=True):
                for value in values:
                    detector.update(value)
            return detectors

        def detect(rows):
            # They have no reference but their own past, so each stream begins with the last training rows.
            detectors, alarms = fresh(warm_up), []
            for t, row in enumerate(standard(rows).tolist()):
                for detector, value in zip(detectors, row, strict=True):
                    detector.update(value)
                if any(detector.drift_detected for detector in detectors):
                    alarms.append(t)
                    detectors = fresh([[] for _ in row])
            return alarms

        return detect

    return method


def adwin(strictness):
    from river.drift import ADWIN

    return _on_each_column(lambda: ADWIN(delta=min(0.002 ** (2**strictness), 0.999)))


def page_hinkley(strictness):
    from river.drift import PageHinkley

    return _on_each_column(lambda: PageHinkley(threshold=50 * 2**strictness))


METHODS = {"alibi": {"online MMD": mmd}, "river": {"ADWIN": adwin, "Page-Hinkley": page_hinkley}}
