"""Campaign files and overrides, as text."""

import pytest

import lenssim
from lenssim.files.parsing import parse_assignments, read_toml

LONG = ".".join(["sky"] * 3000)


@pytest.mark.parametrize(
    "text",
    [f"{LONG} = 1", f"[{LONG}]\nb = 1", f'[variants.v]\n"{LONG}" = 1', " . ".join(["'a b'"] * 3000) + " = 1"],
    ids=range(4),
)
def test_a_key_of_thousands_of_parts_is_refused_in_a_file(tmp_path, text):
    (path := tmp_path / "campaign.toml").write_text(text)
    with pytest.raises(lenssim.InputError, match="more than 32 parts, the limit"):
        lenssim.Campaign.from_toml(path)


@pytest.mark.parametrize("assignment", [f"{LONG}=1", f"sky={{{LONG} = 1}}"], ids=["key", "value"])
def test_a_key_of_thousands_of_parts_is_refused_in_an_override(assignment):
    with pytest.raises(lenssim.InputError, match="more than 32 parts, the limit") as refusal:
        lenssim.Campaign().with_settings(parse_assignments([assignment]))
    assert len(str(refusal.value)) < 200


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("données/µK².txt", x) for x in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")]
    + [("C_ℓ^φφ.txt", "utf-8"), ("C_ℓ^{κg}.txt", "utf-8")],
)
def test_a_name_keeps_its_letters(tmp_path, name, encoding):
    (path := tmp_path / "campaign.toml").write_text(f'[experiment]\nbeam = "{name}"\n', encoding)
    assert read_toml(path) == {"experiment": {"beam": name}}
