import pytest
import trustme
from pydantic import ValidationError

from gridmargin.adapters.mqtt import MqttSettings


@pytest.mark.parametrize("prefix", ["", "a/#", "a+", "/a", "a/", "a//b", "$SYS", "a\0", " a", "a" * 201])
def test_a_prefix_that_is_no_topic_is_refused(prefix):
    with pytest.raises(ValidationError, match="prefix"):
        MqttSettings(prefix=prefix)


def test_a_password_comes_from_a_file_beside_the_configuration_or_from_the_environment(tmp_path, monkeypatch):
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbfs3 cret\r\n")
    monkeypatch.setenv("BROKER_PASSWORD", "s3 cret")
    for keys in ({"password_file": "secret"}, {"password_env": "BROKER_PASSWORD"}):
        settings = MqttSettings.model_validate({"username": "ems", **keys}, context={"base_dir": tmp_path})
        assert settings.password() == "s3 cret"
        assert "s3 cret" not in repr(settings)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"username": "a", "password_file": "absent"}, "cannot read password_file"),
        ({"username": "a", "password_env": "GRIDMARGIN_UNSET"}, "is not set"),
        ({"username": "a", "password_env": "PATH", "password_file": "text"}, "not both"),
        ({"password_file": "text"}, "needs a username"),
        ({"tls": {"ca_file": "absent"}}, "there is no file"),
        ({"tls": {"ca_file": "text"}}, "not usable PEM"),
        ({"tls": {"key_file": "ca.pem"}}, "key_file needs cert_file"),
        ({"tls": {"cert_file": "ca.pem"}}, "not usable PEM"),
        ({"keep_alive": 5}, "Extra inputs"),
    ],
)
def test_unusable_settings_are_refused_before_any_connection(tmp_path, keys, cause):
    (tmp_path / "text").write_text("text")
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    with pytest.raises(ValidationError, match=cause):
        MqttSettings.model_validate(keys, context={"base_dir": tmp_path})


def test_the_default_client_id_is_stable_and_differs_by_prefix():
    assert MqttSettings().identifier() == MqttSettings().identifier() != MqttSettings(prefix="b").identifier()
