"""Slots, zones, the partitions' clocks and the watermark."""
