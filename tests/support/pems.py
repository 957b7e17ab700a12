"""Caltrans's raw file, read independently."""

import csv
import gzip
from collections import defaultdict
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np


def pems_means(path):
    """By (station, slot), in a few lines that share nothing with the product."""
    sums = defaultdict(lambda: np.zeros(2))
    with gzip.open(path, "rt") as file:
        for moment, station, *lanes in csv.reader(file):
            local = datetime.strptime(moment, "%m/%d/%Y %H:%M:%S").replace(tzinfo=ZoneInfo("America/Los_Angeles"))
            for count, speed in zip(lanes[::3], lanes[2::3], strict=False):
                if count and speed and int(count) > 0 and 0 < float(speed) <= 125:
                    sums[station, int(local.timestamp()) // 300] += int(count) * float(speed), int(count)
    return {cell: total / vehicles for cell, (total, vehicles) in sums.items()}


def pems_sums(path):
    """The vehicles in each slot that its readings cover wholly, at stations without a loop that is stuck on.

    A reading covers the 30 seconds from its time on, which may reach into the next slot.
    """
    vehicles, seconds, stuck_on = defaultdict(float), defaultdict(int), set()
    with gzip.open(path, "rt") as file:
        for moment, station, *lanes in csv.reader(file):
            local = datetime.strptime(moment, "%m/%d/%Y %H:%M:%S").replace(tzinfo=ZoneInfo("America/Los_Angeles"))
            slot, within = divmod(int(local.timestamp()), 300)
            inside = min(300 - within, 30)
            for cell, part in (((station, slot), inside), ((station, slot + 1), 30 - inside)):
                vehicles[cell] += sum(int(count or 0) for count in lanes[::3]) * part / 30
                seconds[cell] += part
            if "1" in lanes[1::3]:
                stuck_on.add(station)
    return {cell: total for cell, total in vehicles.items() if seconds[cell] == 300 and cell[0] not in stuck_on}
