"""Made-up DATEX II documents."""

_SPACES = 'xmlns="http://datex2.eu/schema/2/2_0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
TIME, TIME_MS = "2024-05-16T08:00:00Z", 1_715_846_400_000


def _value(kind, element, number, error, before, attributes=""):
    flag = "" if error is None else f"<dataError>{error}</dataError>"
    return f'<basicData xsi:type="{kind}">{before}<{element}{attributes}>{flag}{number}</{element}></basicData>'


def speed(kmh, inputs=None, error=None, before=""):
    used = "" if inputs is None else f' numberOfInputValuesUsed="{inputs}"'
    return _value("TrafficSpeed", "averageVehicleSpeed", f"<speed>{kmh}</speed>", error, before, used)


def flow(rate, error=None, before=""):
    return _value("TrafficFlow", "vehicleFlow", f"<vehicleFlowRate>{rate}</vehicleFlowRate>", error, before)


def occupancy(percent):
    return _value("TrafficConcentration", "occupancy", f"<percentage>{percent}</percentage>", None, "")


def site(name, *values, time=TIME):
    inner = (
        f'<measuredValue index="{n}"><measuredValue>{one}</measuredValue></measuredValue>'
        for n, one in enumerate(values, 1)
    )
    head = f'<measurementSiteReference id="{name}" version="1"/><measurementTimeDefault>{time}</measurementTimeDefault>'
    return f"<siteMeasurements>{head}{''.join(inner)}</siteMeasurements>\n"


def document(*records, kind="MeasuredDataPublication"):
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<d2LogicalModel {_SPACES}><payloadPublication xsi:type="{kind}">'
    return (
        f"{head}<publicationTime>{TIME}</publicationTime>\n{''.join(records)}</payloadPublication></d2LogicalModel>\n"
    )


def record(name, *channels, more=""):
    """Each channel is a measure, a lane and a class of vehicle."""
    entries = (
        f'<measurementSpecificCharacteristics index="{n}"><measurementSpecificCharacteristics>'
        f"<specificLane>{lane}</specificLane><specificMeasurementValueType>traffic{measure}</specificMeasurementValueType>"
        f"<specificVehicleCharacteristics><vehicleType>{vehicles}</vehicleType></specificVehicleCharacteristics>"
        "</measurementSpecificCharacteristics></measurementSpecificCharacteristics>"
        for n, (measure, lane, vehicles) in enumerate(channels, 1)
    )
    return f'<measurementSiteRecord id="{name}" version="1">{"".join(entries)}{more}</measurementSiteRecord>\n'


def table(*records):
    return document(
        "<measurementSiteTable>", *records, "</measurementSiteTable>", kind="MeasurementSiteTablePublication"
    )
