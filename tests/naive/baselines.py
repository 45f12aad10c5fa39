"""Twins of `baselines/self_starting.py` and `baselines/seasonal_regression.py`."""

import math
import statistics
from collections import defaultdict

import numpy as np

from diffusum.baselines.self_starting import GIVEN_OTHERS, LEVEL, STEP_SIZE

SPANS = np.array([4.0, 32.0, 256.0])


class Ridge:
    """Weighted ridge regression by its normal equations, which recursive least squares solves a row at a time."""

    def __init__(self, terms, width, prior_variance=1e6):
        self.gram, self.moments = np.eye(terms) / prior_variance, np.zeros((terms, width))

    def forecast(self, terms):
        return terms @ np.linalg.solve(self.gram, self.moments)

    def leverage(self, terms):
        return terms @ np.linalg.solve(self.gram, terms)

    def learn(self, terms, targets, weight):
        self.gram += weight * np.outer(terms, terms)
        self.moments += weight * np.outer(terms, targets)


def mean_without_glitches(distances, cases):
    """Of an even number of distances, the median is whichever of the middle two came first."""
    middle = statistics.median_low(distances), statistics.median_high(distances)
    median = next(distance for distance in distances if distance in middle)
    kept = distances[distances <= 10 * median] if median else distances
    if len(kept) < len(distances):
        cases.add("early glitch")
    return kept.mean()


class Feature:
    """One feature's baseline. `typical` holds this feature's numbers alone."""

    def __init__(self, typical, moves, cases):
        self.typical, self.moves, self.cases = typical, moves, cases
        self.first, self.last, self.averages = [], math.nan, defaultdict(float)
        self.rows = self.centre = self.step = self.deviation = 0.0

    def gather(self, value, relative_spread):
        self.first.append(value)
        self.rows += 1
        if self.rows == 9:
            self.centre = np.median(self.first)
            self.deviation = mean_without_glitches(abs(self.first - self.centre), self.cases) / relative_spread
            self.step = mean_without_glitches(abs(np.diff(self.first)), self.cases) / relative_spread

    def size(self):
        """Its own size over the typical one, shrunk towards 1 as if `prior_rows` typical rows had come first."""
        own, usual = (self.deviation, self.typical.deviation) if self.moves else (self.step, self.typical.step)
        if own <= 0 or usual <= 0:
            return 1.0
        return math.exp(np.average([math.log(own / usual), 0], weights=[self.rows, self.typical.prior_rows]))

    def disagreement(self, signal, value, leverage):
        """The furthest that one of this signal's moving averages lies from 0, in standard errors."""
        average = self.averages[signal] = (1 - 1 / SPANS) * self.averages[signal] + value / SPANS
        inflation = self.typical.inflation[signal]
        variance = inflation * (1 / (2 * SPANS + inflation) + 1 / (self.rows + inflation) + leverage)
        if signal == STEP_SIZE:
            variance *= 1 + np.maximum(average, 0) * self.typical.step_spread
        return max(abs(average) / np.sqrt(variance))

    def learn(self, offset, step, weight):
        self.rows += weight
        if self.moves and self.rows > 2000:
            self.cases.add("fading")
        rate = weight / (min(self.rows, 2000) if self.moves else self.rows)
        self.centre += rate * offset
        self.deviation = (1 - rate) * self.deviation + rate * abs(offset)
        if not math.isnan(step):
            self.step = (1 - rate) * self.step + rate * step


class Baseline:
    """row' = typical centre + (row − own mean) / own size, by the rows before; and then the row is learned."""

    def __init__(self, typical, moves, terms, cases):
        self.typical, self.moves, self.terms, self.cases = typical, moves, terms, cases
        self.forget()

    def forget(self):
        each = [self.typical._make(field[..., j] for field in self.typical) for j in range(len(self.typical.centre))]
        self.features = [Feature(typical, self.moves, self.cases) for typical in each]
        self.regression = Ridge(self.terms, len(each))

    def agreement(self, levels, step_sizes, leverage):
        """1 while the worst of the 9·d averages is what chance would give, and then falling like a Gaussian."""
        width, worst = len(self.features), 0.0
        residuals = self.typical.precision @ [levels.get(j, 0.0) for j in range(width)]
        residuals = residuals.clip(-self.typical.limit, self.typical.limit)
        for j, level in levels.items():
            for signal, value in {LEVEL: level, GIVEN_OTHERS: residuals[j], STEP_SIZE: step_sizes[j]}.items():
                if not math.isnan(value):
                    worst = max(worst, self.features[j].disagreement(signal, value, leverage))
        return math.exp(-(max(worst - math.sqrt(2 * math.log(2 * 9 * width)), 0) ** 2))

    def judge(self, row, follows_gap, terms, relative_spreads):
        """One row's part of each field of `Standardised`, by name."""
        forecast, leverage = self.regression.forecast(terms), self.regression.leverage(terms)
        widening = relative_spreads * math.sqrt(1 + leverage)
        values = row.clip(-1e150, 1e150) - forecast
        judged, means, spreads = np.full((3, len(row)), np.nan)
        fewest = min((self.features[j].rows for j in np.flatnonzero(~np.isnan(row))), default=math.inf)
        lessons, levels, step_sizes, gross = {}, {}, {}, False
        for j, feature in enumerate(self.features):
            if self.terms and feature.rows >= 9:
                values[j] = feature.centre + (values[j] - feature.centre) / widening[j]
            step = math.nan if follows_gap else abs(values[j] - feature.last)
            feature.last, typical = values[j], feature.typical
            if math.isnan(values[j]):
                continue
            if feature.rows < 9:
                feature.gather(values[j], relative_spreads[j])
                judged[j] = typical.centre
                continue
            size, offset = feature.size(), values[j] - feature.centre
            means[j], spreads[j] = feature.centre + forecast[j], size * typical.scale * relative_spreads[j]
            limit = typical.limit * typical.scale * size
            clipped_offset, clipped_step = min(max(offset, -limit), limit), np.minimum(step, 2 * limit)
            if feature.step == 0 and (self.moves or (typical.step > 0 and feature.rows < 100)):
                judged[j], lessons[j] = typical.centre + clipped_offset / 2 / size, (offset, step)
                if offset:
                    self.cases.add("first move")
                continue
            judged[j], lessons[j] = typical.centre + offset / size, (clipped_offset, clipped_step)
            if feature.rows < 30:
                gross |= abs(offset) > 2 * limit
            else:
                levels[j] = clipped_offset / (size * typical.scale)
                relative = clipped_step / (size * typical.step) if typical.step else math.nan
                step_sizes[j] = (relative - 1) / typical.step_spread

        if self.moves:
            weight = 1.0
        elif gross:
            weight = 0.0
            self.cases.add("gross")
        else:
            agreement, ignorance = self.agreement(levels, step_sizes, leverage), min(leverage / 0.2, 1) ** 4
            weight = max(agreement, ignorance)
            if weight < 0.01:
                self.cases.add("stopped learning")
            if ignorance > agreement:
                self.cases.add("high leverage")
        targets = forecast.copy()  # a feature with nothing to teach is taken to be as expected
        for j, (offset, step) in lessons.items():
            self.features[j].learn(offset, step, weight)
            targets[j] += offset * widening[j]
        if lessons:
            self.regression.learn(terms, targets, weight)

        seen = max(fewest - 8, 0)
        trust = 1.0 if seen == math.inf else seen / (seen + 30)
        unexplained = values if self.terms else row
        return {"rows": judged, "unexplained": unexplained, "trust": trust, "means": means, "spreads": spreads}
