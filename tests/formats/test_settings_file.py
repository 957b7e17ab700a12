from datetime import timedelta

import pytest

from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.settings_file import load_settings


@pytest.fixture
def load(tmp_path):
    def run(text, flags=None, encoding="utf-8"):
        (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "settings.toml", flags)

    return run


def test_flags_beat_variables_which_beat_the_file(load, monkeypatch):
    monkeypatch.setenv("STREAM_TATSI_KAFKA__GROUP_ID", "variable")
    monkeypatch.setenv("STREAM_TATSI_KAFKA__INPUT_TOPIC", "variable")
    monkeypatch.setenv("STREAM_TATSI_INPUT__VALID_WHEN", "a=1; b!=2")
    monkeypatch.setenv("STREAM_TATSI_PORT", "tcp://set-by-kubernetes")
    text = '[kafka]\ngroup_id = "file"\ninput_topic = "file"\noutput_topic = "file"'
    settings = load(text, {"kafka": {"group_id": "flag"}})
    assert (settings.kafka.group_id, settings.kafka.input_topic, settings.kafka.output_topic) == (
        "flag",
        "variable",
        "file",
    )
    assert settings.input.valid_when == ["a=1", "b!=2"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(load, encoding):
    assert load('[time]\r\nslot = "10 min"\r\n', encoding=encoding).time.slot == timedelta(minutes=10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[kafka]\ngroupid = "x"', "kafka.groupid is not a setting. Did you mean group_id?"),
        ("[kafak]", "Did you mean kafka?"),
        ('slot = "5m"', r"It belongs under \[time\]"),
        ('[model]\nunit = "mph"', r"It belongs under \[input\]"),
        ("time = 3", "time must be a section"),
        ('[model]\nloss = "l1"', "model.loss: .*'tatsi', 'l2' or 'cauchy'"),
        ("[model]\nrank = true", "model.rank: must be a number"),
        ('[model]\nregularization = "best"', "model.regularization: .*'auto'"),
        ('[time]\nslot = "7m"', "time.slot: must be whole seconds that divide a day"),
        ("[time]\ngrace = 60", "time.grace: write a number with its unit"),
        ('[time]\ntimezone = "New York"', "time.timezone: must be an IANA zone"),
        ("[time]\nslot = 5m", "is not valid TOML: .*line 2"),
        ('[kafka]\nbootstrap_servers = "kafka://x:1"', "kafka.bootstrap_servers: write addresses as"),
        ('[kafka]\noutput_topic = "speed.readings"', "input_topic must differ"),
        ('[input]\nvalid_when = ["STATUS"]', "input.valid_when: write each condition"),
    ],
)
def test_mistakes_name_the_key_and_what_is_allowed(load, text, message):
    with pytest.raises(SettingsError, match=message):
        load(text)


@pytest.mark.parametrize("name", ["STREAM_TATSI_KAFKA__GROUPID", "STREAM_TATSI_KAFAK__GROUP_ID"])
def test_a_misspelt_variable_is_an_error(monkeypatch, name):
    monkeypatch.setenv(name, "x")
    with pytest.raises(SettingsError, match="Did you mean"):
        load_settings()


@pytest.mark.parametrize("text", ['sasl_password = "hunter2"', 'sasl_pasword = "hunter2"', "sasl_password = hunter2"])
def test_errors_never_show_a_password(load, text):
    with pytest.raises(SettingsError) as caught:
        load(f"[kafka]\n{text}")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("line", ['slot\xa0= "5m"', 'slot =\xa0"5m"', '\xa0slot = "5m"', 'slot = "5m"\xa0', "\xa0"])
def test_a_no_break_space_is_named(load, line):
    with pytest.raises(SettingsError, match=r"line 2.*no-break space"):
        load(f"[time]\n{line}\n")
