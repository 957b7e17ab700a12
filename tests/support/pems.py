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
    """The vehicles, and the share of the ten readings that came."""
    counts = defaultdict(dict)
    with gzip.open(path, "rt") as file:
        for moment, station, *lanes in csv.reader(file):
            local = datetime.strptime(moment, "%m/%d/%Y %H:%M:%S").replace(tzinfo=ZoneInfo("America/Los_Angeles"))
            counts[station, int(local.timestamp()) // 300][moment] = sum(int(count or 0) for count in lanes[::3])
    return {cell: (sum(own.values()), len(own) / 10) for cell, own in counts.items()}
