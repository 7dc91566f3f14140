"""Text files as people save them give the same events as the clean file, or a message that names the cause."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbjax as fb
from fbjax.io import column, decoding

HEADER = ["energy", "qx", "qy", "qz"]
ROWS = np.array([[12.5, 0.6, -0.8, 0.0], [3.125, 0.0, -0.6, 0.8], [1234.5, -0.48, -0.6, 0.64]])
CLEAN = "energy,qx,qy,qz\n12.5,0.6,-0.8,0.0\n3.125,0.0,-0.6,0.8\n1234.5,-0.48,-0.6,0.64\n"
SPACED = CLEAN.replace(",", " ")
BARE = CLEAN.split("\n", 1)[1]
NOTED = "note," + CLEAN.replace("\n", "\n{0},", 3)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "events.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fb.read_events(path, **options)

    return read


def assert_clean(events):
    np.testing.assert_array_equal(events.energy, ROWS[:, 0])
    np.testing.assert_allclose(events.direction, ROWS[:, 1:], atol=1e-15)


SAME = {
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "shift-jis note": NOTED.format("表ポ").encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode()),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "numpy header": "# run 7 of 2024\n# " + SPACED,
    "numpy header with commas": "# " + CLEAN.split("\n")[0] + "\n" + BARE.replace(",", " "),
    "aligned by tabs": CLEAN.replace(",", "\t").replace("12.5\t", "12.5\t\t"),
    "tabs and spaces": SPACED.replace(" -", "\t-"),
    "units apart in a whitespace header": SPACED.replace("energy", "energy [keV]"),
    "units row": "energy,qx,qy,qz\neV,-,-,-\n12500,0.6,-0.8,0\n3125,0,-0.6,0.8\n1234500,-0.48,-0.6,0.64",
    "metadata": "Run,42\nExported,2024-01-01\n\n" + CLEAN,
    "excel separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,,,\n",
    "comment after a row": CLEAN.replace("0.8\n", "0.8  # odd, this one\n"),
    "comment after a spaced row": SPACED.replace("0.8\n", "0.8 # odd one\n"),
    "hash in a note": NOTED.format("run #3"),
    "comment mark inside quotes": NOTED.format('"two\n# lines"'),
    "numbers in a note": NOTED.replace(",", "\t").format("run 3 of 4"),
    "markdown": "| energy | qx | qy | qz |\n|---|---|---|---|\n"
    + "".join(f"|{r.replace(',', '|')}|\n" for r in BARE.split()),
    "row numbers of pandas": "," + CLEAN.replace("\n", "\n0,", 3),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_ways_to_write_the_same_table(read, content):
    assert_clean(read(content))


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(st.tuples(st.floats(1e-3, 1e4), st.sampled_from(ROWS[:, 1:].tolist())), min_size=3, max_size=3),
    marks=st.sampled_from([(",", "."), (", ", "."), *((s, d) for s in (";", "\t", " ", "   ", "|") for d in ".,")]),
    exponent=st.sampled_from(["", "e", "E", "D", "d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Données du run 7", ""], ["# a comment", "% another"]]),
    filler=st.sampled_from([[], [""], ["  "], ["# 1 2 3 4"]]),
    order=st.permutations(range(4)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_any_mix_of_habits_gives_the_same_bits(read, rows, marks, exponent, encoding, end, title, filler, order, case):
    table = np.array([[energy, *direction] for energy, direction in rows])
    spell = (lambda x: f"{x:.17e}".replace("e", exponent)) if exponent else repr
    cells = [list(map(case, HEADER)), *([spell(x).replace(".", marks[1]) for x in row] for row in table.tolist())]
    lines = [marks[0].join(row[i] for i in order) for row in cells]
    events = read(end.join([*title, *lines[:2], *filler, *lines[2:], *filler]).encode(encoding))
    np.testing.assert_array_equal(events.energy, table[:, 0])
    np.testing.assert_allclose(events.direction, table[:, 1:], atol=1e-15)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    start=st.integers(16, len(CLEAN)),
    length=st.integers(0, 4),
    junk=st.text('0123456789.,;-eD" \t#x\0é', max_size=4),
)
def test_a_damaged_row_is_refused_or_kept_but_never_dropped(read, start, length, junk):
    content = CLEAN[:start] + junk + CLEAN[start + length :]
    try:
        events = read(content, sense="recoil")
    except ValueError as error:
        assert "events.csv" in str(error)
    else:
        lines = [line.strip(' \t\0,"') for line in content.splitlines()[1:]]
        assert len(events) == sum(bool(line) and not line.startswith("#") for line in lines)


REFUSED = [
    (CLEAN.replace("3.125", "NaN"), r"line 3, column 'energy': 'NaN' is not a number"),
    (CLEAN.replace("3.125", "inf"), "line 3.*not finite"),
    (CLEAN.replace("3.125", "-3"), "line 3.*negative energy"),
    (CLEAN.replace("3.125", ""), "line 3.*missing"),
    (CLEAN.replace("12.5", "#N/A"), "line 2.*'#N/A' is not a number"),
    ("# c\n\n" + CLEAN.replace("\n3.125", "\n# c\n\n#DIV/0!"), "line 7.*DIV"),
    (CLEAN.replace("1234.5", '"1,234.5"'), "thousands"),
    (CLEAN.replace("1234.5", "1,234.5"), "line 4: more than the 4 values"),
    (CLEAN.replace("12.5", "1,2,5"), "line 2: more than the 4 values"),
    (CLEAN.replace(".", ","), "4 names, but the rows below have 8 values"),
    (SPACED.replace("3.125 ", ""), "line 3: fewer than 4"),
    (CLEAN.replace("3.125", '"3.125'), "quotation mark"),
    (CLEAN + CLEAN, "line 5.*'energy' is not a number"),
    (NOTED.format("a") + "Total,1250,0.6,-0.8,0\n", "line 5: 'Total' marks a row of totals"),
    ("energy;id\n1,234;1\n12,500;2\n", "decimals or thousands: set decimal="),
    ("energy\nabout 12.5\n3.0\n", "line 2.*'about 12.5' is not a number"),
    ('energy\n""\n3.0\n', "line 2: the value is missing"),
    ('energy\n1.5\n\n""\n3.0\n', "line 4: the value is missing"),
    ("date,time,energy\n45292,05:30,1\n", "column 'date time': '45292 05:30' is not a time"),
    (CLEAN.replace("energy", "charge"), "no energy column among 'charge'"),
    (CLEAN.replace("qz", "qq"), "needs qz"),
    ("energy [keV],energy [eV]\n1,1000\n", "both .* could be the energy"),
    (BARE, "no header.*columns="),
    ("", "is empty"),
    (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
    (bytes(range(256)) * 20, "events.csv"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_columns_name_rename_and_skip(read):
    assert_clean(read(BARE, columns=HEADER))
    assert_clean(read("A title\n" + BARE, columns=HEADER))
    assert_clean(read(CLEAN.replace("energy", "charge"), columns={"charge": "energy"}))
    assert read(BARE, columns=["energy [eV]", "", None, ""]).energy[0] == 0.0125
    with pytest.raises(ValueError, match="4 columns, but columns= names 2"):
        read(BARE, columns=["energy", "time"])
    with pytest.raises(ValueError, match="did you mean 'energy'"):
        read(BARE, columns=["enrgy", "qx", "qy", "qz"])
    with pytest.raises(ValueError, match=r"line 1.*'n/a' is not a number"):
        read(BARE.replace("12.5", "n/a"), columns=HEADER)
    with pytest.raises(ValueError, match="unknown key 'angle_units': did you mean 'angle_unit'"):
        read(CLEAN, angle_units="deg")


def test_one_column_with_decimal_commas(read):
    assert read("energy\n12,5\n3,25\n7\n").energy.tolist() == [12.5, 3.25, 7]
    assert read("12,5\n3,25\n7\n", columns=["energy"]).energy.tolist() == [12.5, 3.25, 7]
    assert read("energy;id\n1,234;1\n", decimal=",").energy.tolist() == [1.234]


def test_a_histogram_does_not_pass_for_events_in_silence(read):
    with pytest.warns(fb.FbjaxWarning, match="'Counts' is ignored, and each row is one event"):
        read("energy,Counts\n5,120\n15,40\n")
    assert len(read("energy,Counts\n5,120\n15,40\n", columns={"Counts": ""})) == 2
    assert len(read("energy,weight\n5,1\n15,1\n")) == 2


def test_a_header_alone_is_no_events(read):
    assert read("energy,qx,qy,qz,time,species\n").direction.shape == (0, 3)
    assert read("# energy qx qy qz\n").direction.shape == (0, 3)


@pytest.mark.parametrize(
    ("header", "keV"),
    [
        *((name, 2.0) for name in ("E", "E_keV", "Recoil energy (keV)", "E_R [keV_nr]", "ENERGY/KEV")),
        *((name, 0.002) for name in ("energy [eV]", "E_eV", "Energy in eV", "energy.ev")),
        *((name, 2000.0) for name in ("E_MeV", "ENERGY [MEV]", "energyMeV")),
        ("energy [meV]", 2e-6),
    ],
)
def test_the_unit_in_a_header_is_honoured(read, header, keV):
    assert read(f"{header},id\n2.0,1\n").energy.tolist() == [keV]


def test_a_lone_column_with_no_header_is_the_energy(read, caplog):
    assert read("0.5\n2.0\n").energy.tolist() == [0.5, 2.0]
    assert "read as the energies" in caplog.text


def test_an_option_settles_an_unknown_unit_but_does_not_contradict_a_known_one(read):
    assert read("energy [ADC]\n2.0\n", energy_unit="keV").energy.tolist() == [2.0]
    with pytest.raises(ValueError, match="is in eV, but energy_unit='keV'"):
        read("energy [eV]\n2.0\n", energy_unit="keV")


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="line 2: longer than the limit"):
        read("energy\n" + "1" * (decoding.MAX_LINE + 1) + "\n")
    with pytest.raises(ValueError, match="columns or more, and the limit is 10,000"):
        read("1," * 20_000)
    monkeypatch.setenv("FBJAX_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="fit in memory"):
        read(gzip.compress(b"1\n" * 1_000_000))
    monkeypatch.setattr(column, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="rows or more, and the limit is 2"):
        read(CLEAN)
