import pytest

from stream_tatsi.service.state.upload_pace import Progress, UploadPace
from stream_tatsi.settings import Settings


@pytest.mark.parametrize(
    ("now", "sensors", "refitting", "due"),
    [
        (Progress(60, 1, 0), 499, True, True),
        (Progress(2700, 9, 59), 1000, False, False),
        (Progress(3000, 10, 0), 1000, False, True),
        (Progress(3000, 10, 0), 1000, True, False),
        (Progress(60, 1, 60), 1000, True, True),
        (Progress(6 * 3600, 1, 0), 1000, True, True),
        (Progress(60, 72, 0), 1000, True, True),
    ],
)
def test_an_upload_waits_until_it_is_earned_or_cannot_wait(now, sensors, refitting, due):
    pace = UploadPace(Settings(), most_decisions=60)
    assert pace.is_due(now, sensors, refitting)
    pace.note(Progress(0, 0, 0), 1_500_000)
    assert pace.is_due(now, sensors, refitting) == due
