"""A new sensor has no typical day. Until it has, it borrows the context of sensors that have been reading as it has."""

import numpy as np

from stream_tatsi.model.network import context as c
from stream_tatsi.model.network import profiles
from stream_tatsi.model.network.daily import Network
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, check_indices, columns_of, table_of

_LENDERS = 48
_WORTH_DAYS = 0.5  # what is borrowed, as against the sensor's own like days
_NEARBY = 4 * _LENDERS  # the favour of the nearest on the road, where a stranger's is 1
# A lender's distance is the variance of the two speeds' log ratio, this share of its squared mean, and a floor. Weights
# fall with a power of that, which grows with the hours that have been compared.
_LEVEL_SHARE, _LEAST_DISTANCE, _HOURS_A_POWER, _MOST_POWER = 0.3, 0.003, 6.0, 3.0
_WIDER, _WIDER_HOURS = 0.18, 72.0
_BORROWED_HOURS = 8 * 24  # by when it has seen both kinds of day
# For each sensor that borrows: when it began, and from whom. Then for each lender: how much it is favoured, and the
# sums of the logarithm of the borrower's speed over the lender's, and of its square.
_LOAN = np.dtype([
    ("row", "i8"), ("since", "i8"), ("readings", "f4"),
    ("lenders", "i4", _LENDERS), ("favour", "f4", _LENDERS), ("sums", "f4", _LENDERS), ("squares", "f4", _LENDERS),
])  # fmt: skip
_OPINIONS = [c.LEVEL, c.CHANGE, c.COMPONENT, c.ANALOG, c.LEAD]
_SIZES = [c.SCALE, c.LEVEL_SD, c.ANALOG_SD, c.SPREAD]


def established(network: Network | None) -> Bools:
    """The sensors that have a typical day worth lending."""
    if network is None or network.days < 2:
        return np.zeros(0, np.bool_)
    history = network.summary[:, profiles.HISTORY]
    return np.asarray(history > 0.4 * history.max())


def _own_shares(network: Network, target: int, position: int, rows: Ints) -> Floats:
    """How far each sensor's own typical day can be trusted at this hour, by the like days on which it has read then."""
    known, places = rows < len(network.archive), network.archive.shape[1]
    near = (position * places // len(network.scale) + np.arange(-(places // 48), places // 48 + 1)) % places
    days = (network.archive[rows[known, None], near] < 128).any(axis=1) @ network.likeness[target] ** 2.5
    shares = np.zeros(len(rows), np.float32)
    shares[known] = days / (days + _WORTH_DAYS) * network.known[rows[known]]
    return shares


class Lookalikes:
    def __init__(self, slot_hours: float) -> None:
        self._hours, self._loans = slot_hours, np.zeros(0, _LOAN)

    def reset(self, rows: Ints) -> None:
        self._loans = self._loans[~np.isin(self._loans["row"], rows)]
        self._loans["favour"][np.isin(self._loans["lenders"], rows)] = 0

    def admit(self, rows: Ints, slot: int, lenders: Ints, nearby: Ints) -> None:
        """New sensors, which may borrow from some of these `lenders`, and above all from those `nearby` on the road."""
        loans, count = np.zeros(len(rows), _LOAN), min(len(lenders), _LENDERS)
        loans["row"], loans["since"] = rows, slot
        loans["lenders"][:, -count:] = lenders[np.arange(count) * len(lenders) // count]
        loans["favour"][:, -count:] = 1
        near = slice(nearby.shape[1])
        favour = _NEARBY / (1 + np.arange(nearby.shape[1]))
        loans["lenders"][:, near] = np.where(nearby >= 0, nearby, loans["lenders"][:, near])
        loans["favour"][:, near] = np.where(nearby >= 0, favour, loans["favour"][:, near])
        self._loans = np.concatenate([self._loans[~np.isin(self._loans["row"], rows)], loans])

    def _lenders_speeds(self, loans: Array, speeds: Floats, contexts: Floats) -> Floats:
        read, expected = speeds[loans["lenders"]], contexts[loans["lenders"], c.BLEND]
        return np.asarray(np.where(np.isnan(read), expected, read).clip(0.05 * contexts[loans["lenders"], c.TOP]))

    def learn(self, slot: int, speeds: Floats, contexts: Floats) -> None:
        if not len(loans := self._loans):
            return
        own = speeds[loans["row"], None]
        ratios = np.log(np.maximum(own, 1) / self._lenders_speeds(loans, speeds, contexts))
        heard = ~np.isnan(own[:, 0])
        loans["readings"][heard] += 1
        loans["sums"][heard] += ratios[heard]
        loans["squares"][heard] += ratios[heard] ** 2
        self._loans = loans[(slot - loans["since"]) * self._hours < _BORROWED_HOURS]

    def _weights(self, loans: Array) -> tuple[Floats, Floats]:
        """[borrower, lender]: how alike they are, and the ratio of their speeds."""
        count = loans["readings"][:, None]
        means = loans["sums"] / count
        distances = np.maximum(loans["squares"] / count - means**2, 0) + _LEVEL_SHARE * means**2 + _LEAST_DISTANCE
        power = np.minimum(1 + count * self._hours / _HOURS_A_POWER, _MOST_POWER)
        weights = loans["favour"] * (distances.min(axis=1, keepdims=True) / distances) ** power
        return weights / weights.sum(axis=1, keepdims=True), np.exp(means)

    @property
    def _running(self) -> Array:
        return np.asarray(self._loans[(self._loans["readings"] > 0) & self._loans["favour"].any(axis=1)])

    def lend_ahead(self, rows: Ints, moment: c.Moment, contexts: Floats) -> None:
        """As `lend`, for a moment of which only the typical day is known. `contexts` are those of `rows`."""
        if (network := moment.network) is None or not len(self._loans):
            return
        loans = np.sort(self._running, order="row")
        loans = loans[(loans["lenders"] < len(network.summary)).all(axis=1)]
        at = np.flatnonzero(np.isin(rows, loans["row"]))
        weights, ratios = self._weights(loans := loans[loans["row"].searchsorted(rows[at])])
        shares = _own_shares(network, moment.target, moment.position, rows[at])[:, None]
        typical = network.base[moment.target, moment.position], network.scale[moment.position]
        for columns, theirs in zip(([c.BASE, c.BLEND, c.TATSI], [c.SCALE]), typical, strict=True):
            borrowed = (weights * ratios * theirs[loans["lenders"]]).sum(axis=1, keepdims=True)
            contexts[at[:, None], columns] = borrowed + shares * (contexts[at[:, None], columns] - borrowed)

    def lend(self, speeds: Floats, moment: c.Moment, contexts: Floats) -> None:
        """Mix the borrowers' rows of context with their lenders'."""
        if not len(loans := self._running) or moment.network is None:
            return
        weights, ratios = self._weights(loans)
        borrowed = np.einsum("bl,blc->bc", weights * ratios, theirs := contexts[loans["lenders"]])
        opinions = self._lenders_speeds(loans, speeds, contexts) * ratios
        borrowed[:, c.BLEND] = (weights * opinions).sum(axis=1)
        borrowed[:, _OPINIONS] = (borrowed[:, c.BLEND] - borrowed[:, c.BASE])[:, None]
        # Where the lenders disagree, as in a rush hour that only some of them have, there is that much more doubt.
        doubt = (weights * (opinions - borrowed[:, c.BLEND, None]) ** 2).sum(axis=1, keepdims=True)
        borrowed[:, _SIZES] = np.sqrt(borrowed[:, _SIZES] ** 2 + doubt)
        own = contexts[loans["row"]]
        borrowed[:, c.HISTORY], borrowed[:, c.NEWS_AGE] = own[:, c.HISTORY], np.median(theirs[:, :, c.NEWS_AGE], axis=1)
        shares = _own_shares(moment.network, moment.target, moment.position, loans["row"])[:, None]
        contexts[loans["row"]] = borrowed + shares * (own - borrowed)

    def widening(self, rows: Ints, slots: Ints | int) -> Array | float:
        """The share by which these cells' intervals are too narrow, since few pretended gaps are of new sensors."""
        if not len(self._loans):
            return 0.0
        since = np.full(max(rows.max(initial=0), self._loans["row"].max()) + 1, -np.inf)
        since[self._loans["row"]] = self._loans["since"]
        return np.asarray(_WIDER * np.exp(-np.abs(slots - since[rows]) * self._hours / _WIDER_HOURS))

    def state(self) -> State:
        return columns_of(self._loans)

    def restore(self, state: State, sensors: int) -> None:
        self._loans = table_of("the new sensors'", state, _LOAN, len(state.get("row", ())))
        for name in ("row", "lenders"):
            check_indices("a new sensor", self._loans[name], 0, sensors)
