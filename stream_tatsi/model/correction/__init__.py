"""From context and a sensor's own readings to a speed with an interval, learned on pretended gaps."""
