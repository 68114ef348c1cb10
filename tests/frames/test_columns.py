"""Numbers that became categories, codes for missing values, and files that were read wrongly."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames_data import EPILEPSY, FORMULA, TRAVEL, epilepsy, put, same_data, travel, widened

import pymc_simest as ps
from pymc_simest.frames.tables import columns, missing_codes

NOISE = np.random.default_rng(0).random(840)
FORMS = [
    "CHF {:.2f}",
    "R$ {:.2f}",
    "₹{:.0f}",
    "{:.2f} €/km",
    "({:.2f})",
    "kr. {:.0f}",
    "{:.1f} km/h",
]
FORMS += ["{:.0f} minutes a trip", "{:.0f}:05", "1h {:.0f}min", "price={:.2f}", "<{:.0f}"]


@pytest.mark.parametrize("form", FORMS)
def test_numbers_in_any_dress_do_not_become_dummies(form):
    with pytest.raises(ValueError, match=r"'gcost' holds numbers stored as text, such as .* row 0"):
        travel(TRAVEL.assign(gcost=TRAVEL["gcost"].map(form.format)))
    few = TRAVEL.assign(gcost=(TRAVEL["gcost"] // 100).map(form.format))
    with pytest.warns(ps.FitWarning, match=r"stored as text.*C\(gcost\)"):
        doubted = travel(few)
    same_data(doubted, travel(few, "choice ~ C(gcost) + wait | income"))
    same_data(doubted, travel(few, as_is=["gcost"]))


@pytest.mark.parametrize("form", ["store {}", "B{}", "{0}-{0}9", "$1{0}-$2{0}", "SKU {}"])
def test_labels_with_digits_are_labels(form):
    data = TRAVEL.assign(kind=pd.Series(30 * NOISE).astype(int).map(form.format))
    assert len(travel(data, "choice ~ kind | 0", family="logit").coords["term"]) == 29


def test_text_with_a_label_for_many_rows():
    words = pd.Series(range(840)).map("note {}".format)
    with pytest.raises(ValueError, match="840 labels in 840 rows, such as 'note 0'"):
        travel(TRAVEL.assign(note=words), "choice ~ note")
    with pytest.warns(ps.FitWarning, match="59 labels in 236 rows"):
        epilepsy(EPILEPSY.assign(name=words[EPILEPSY["subject"]].to_numpy()), "y ~ name")


def stata(data, **labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, version=118, value_labels=labels)
    file.seek(0)
    return pd.read_stata(file)


def test_value_labels_from_stata():
    advice = "convert_categoricals=False"
    for labels in ({-9: "refused"}, {6: "6 or more"}):
        with pytest.warns(ps.FitWarning, match=f"'size' is a Categorical of numbers.*{advice}"):
            travel(stata(TRAVEL, size=labels), "choice ~ gcost | size")
    same_data(
        travel(TRAVEL.astype({"size": "category"}), "choice ~ gcost | size"),
        travel(TRAVEL, "choice ~ gcost | C(size)"),
    )
    same_data(epilepsy(stata(EPILEPSY, y={-9: "refused"})), epilepsy())
    with pytest.raises(ValueError, match=f"'no fits' in row .*{advice}"):
        epilepsy(stata(EPILEPSY, y={0: "no fits"}))
    flags = TRAVEL.assign(choice=1 * (TRAVEL["choice"] == "yes"))
    with pytest.raises(ValueError, match=f"'not chosen' in row 0.*{advice}"):
        travel(stata(flags, choice={0: "not chosen", 1: "chosen"}))


PRICES, MINUTES = (1 + 5 * NOISE).round(2), (5 + 55 * NOISE).round()
SCALE, SCORES = (1 + 5 * NOISE) // 1, np.random.default_rng(1).normal(size=840)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        *((PRICES, [x]) for x in (-99, -9, -1, -999.9, 99, 999, 9999, 99.99, 9998, 888)),
        *((MINUTES, [x]) for x in (-9, -8, -1, 99, 999999)),
        *((SCALE, x) for x in ([9], [8, 9], [-1], [-2, -1], [97, 98, 99], [-99, 99])),
        *((SCORES, x) for x in ([-9], [-999, 999])),
        *((5 * SCALE - 3, x) for x in ([-1], [-9, -1], [-9, -8, -7, -2, -1])),
        *((MINUTES, [x]) for x in (1e20, 8.988e307)),
        (NOISE < 0.5, [9]),
        (1e5 * NOISE, [-9]),
    ],
)
def test_codes_far_from_the_other_values_are_found(values, codes):
    column = pd.Series(np.r_[values, codes * 3])
    assert sorted(missing_codes.codes_in_column(column)) == codes


@pytest.mark.parametrize(
    "values",
    [
        [-1, 0, 1], [-2, -1, 0, 1], [-1, 1], [-9, 0, 9, 18], range(-9, 10), range(100),
        [-3, -1, 1, 3],
        [1.99, 4.99, 9.99], [19, 49, 99], [299, 499, 999], [0, 99], [1, 3, 9], [*range(18, 91), 99],
        [0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 70, 99], [*PRICES, 1000], ["-", "+"], ["none", "some"],
    ],
)  # fmt: skip
def test_ordinary_values_are_no_codes(values):
    assert not missing_codes.codes_in_column(pd.Series(list(values) * 5))


CITY = TRAVEL.assign(city=np.repeat([".", *["Bern", "Basel", "Genf"] * 69, "Bern", "Genf"], 4))
GRADES = EPILEPSY.assign(y=EPILEPSY["y"].clip(1, 4))
ANSWERS = pd.Categorical(
    ["refused", *["low", "high"] * 117, "low"], ["refused", "low", "high"], True
)
CODED = {
    "an attribute": (
        lambda **o: travel(put(TRAVEL, "gcost", 6, -99), **o),
        "gcost",
        "-99, first in row 6",
    ),
    "a wide one": (
        lambda **o: ps.choice_model(put(widened(), "wait.bus", 3, 9999), FORMULA, **o),
        "wait",
        "9999, first in row 2",
    ),
    "a level": (
        lambda **o: travel(CITY, "choice ~ gcost | city", **o),
        "city",
        r"'\.', first in row 0",
    ),
    "an alternative": (
        lambda **o: travel(put(TRAVEL, "mode", 1, "."), alternatives=None, **o),
        "mode",
        r"'\.', first in row 1",
    ),
    "a count": (lambda **o: epilepsy(put(EPILEPSY, "y", 7, 999), **o), "y", "999, first in row 7"),
    "a grade": (
        lambda **o: epilepsy(put(GRADES, "y", 7, -9), family="ordinal", **o),
        "y",
        "-9, first in row 7",
    ),
    "off the scale": (
        lambda **o: epilepsy(put(GRADES, "y", 7, -1), family="ordinal", **o),
        "y",
        "-1, first in row 7",
    ),
    "a fill value": (
        lambda **o: epilepsy(put(EPILEPSY, "lage", 7, 1e20), **o),
        "lage",
        r"1e\+20, first in row 7",
    ),
    "no answer": (
        lambda **o: epilepsy(GRADES.assign(y=ANSWERS), family="ordinal", **o),
        "y",
        "'refused'",
    ),
    "a unit": (
        lambda **o: epilepsy(put(EPILEPSY, "subject", 7, -99), **o),
        "subject",
        "-99, first in row 7",
    ),
}


@pytest.mark.parametrize("place", CODED)
def test_a_code_gets_a_warning_that_can_be_silenced(place):
    build, name, message = CODED[place]
    with pytest.warns(ps.FitWarning, match=f"'{name}' has {message}.*na_values=") as heard:
        doubted = build()
    assert heard[0].filename.endswith(("test_columns.py", "frames_data.py"))
    same_data(build(as_is=[name]), doubted)


@pytest.mark.parametrize(
    "form", ["{}.", "<b>{}</b>", "{}\0", "\u200b{}", "**{}**", "{}\nnote", "{}\tnote"]
)
def test_a_label_with_stray_marks_is_not_silently_another(form):
    data = put(EPILEPSY, "trt", 3, form.format("placebo"))
    with pytest.warns(
        ps.FitWarning, match="row 3, which was taken as another label than 'placebo'"
    ):
        epilepsy(data, "y ~ trt")
    assert len(epilepsy(data, "y ~ trt", as_is="trt").coords["term"]) == 3


def test_accents_sort_alike_in_either_encoding_and_signs_are_kept():
    names = TRAVEL["mode"].replace({"air": "à pied"})
    same_data(
        *(
            travel(TRAVEL.assign(mode=names.str.normalize(x)), alternatives=None)
            for x in ("NFC", "NFD")
        )
    )
    for cell in ("(70)", "70-", "\u221270"):
        with pytest.raises(ValueError, match="negative ones with a leading '-'"):
            travel(put(TRAVEL, "gcost", 5, cell))


def test_codes_in_a_scenario_and_in_outcomes_that_are_refused():
    with pytest.warns(ps.FitWarning, match="'gcost' has -99"):
        ps.shares(ps.fit_msl(travel(family="logit")), put(TRAVEL, "gcost", 6, -99))
    with pytest.raises(ValueError, match=r"-99.0 in row 7.*na_values="):
        epilepsy(put(EPILEPSY, "y", 7, -99))
    with pytest.raises(ValueError, match=r"'\.' in row 7.*na_values="):
        travel(put(TRAVEL, "choice", 7, "."))


TEXT = TRAVEL.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
FILES = {
    "sep=';'": TRAVEL.assign(gcost=TRAVEL["gcost"] / 8).to_csv(index=False, sep=";", decimal=","),
    r"sep='\\t'": TRAVEL.to_csv(index=False, sep="\t"),
    r"sep=r'\\s\+'": TRAVEL.to_string(index=False),
    "skiprows=1 ": "Survey,,,,,,,,\n" + TEXT,
    "skiprows=1 to": "Survey\n" + TEXT,
    "sep=';'.*skiprows=1": "Survey\n" + TRAVEL.to_csv(index=False, sep=";"),
    r"skiprows=\[1\]": f"{HEADER}\n1,air,no,min,$,min,$,$,n\n{BODY}".replace(
        "1,air,no,min", "0,air,yes,min"
    ),
    r"skiprows=\[841\]": TEXT + TEXT.replace("\n1,", "\n999,", 4).split("\n2,")[0],
    "Row 840 is empty.*dropna": TEXT + ",,,,,,,,\n",
    "skipfooter=1": TEXT + "Source: a survey\n",
    "index_col=False": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "keep_default_na=False": TEXT.replace("car", "None"),
    "skipinitialspace=True": TEXT.replace(",", ", "),
    "encoding='utf-8-sig'": "ï»¿" + TEXT,
    "header=None": BODY,
}


@pytest.mark.parametrize("argument", FILES)
def test_a_misread_file_names_the_argument_of_read_csv(argument):
    with pytest.raises((KeyError, ValueError), match=argument):
        travel(pd.read_csv(io.StringIO(FILES[argument])), alternatives=None)


def test_none_as_a_wide_choice_is_not_dropped_without_a_word():
    data = pd.read_csv(io.StringIO(widened().replace("car", "None").to_csv()))
    data = data.drop(columns=["gcost.car", "wait.car"])
    with pytest.warns(ps.FitWarning, match="Dropped 59 .*keep_default_na=False"):
        ps.choice_model(data, FORMULA, missing="drop")


def test_other_libraries_keep_their_values():
    frame = pl.DataFrame(
        {"id": [2**62 + 1, None], "flag": [True, None], "text": [" ", "a"], "price": ["1.25", None]}
    ).with_columns(pl.col("price").cast(pl.Decimal(5, 2)), kind=pl.col("text").cast(pl.Categorical))
    table = columns.as_table(frame)
    assert table.iloc[0, [0, 1, 3]].tolist() == [2**62 + 1, True, 1.25]
    assert table.isna().to_numpy().tolist() == [[0, 0, 1, 0, 1], [1, 1, 0, 1, 0]]
    with pytest.raises(TypeError, match="got dict"):
        columns.as_table({"a": [1]})


def test_an_infinite_trait_is_not_taken_for_a_label():
    data = put(TRAVEL.astype({"income": float}), "income", 4, np.inf)
    with pytest.raises(ValueError, match="'income' differs between the alternatives of a case"):
        travel(data)


@pytest.mark.parametrize("cell", ["2nd", "=2", "70 km"])
def test_the_one_cell_that_is_no_number_is_the_one_named(cell):
    data = put(TRAVEL.astype({"gcost": str}), "gcost", 17, cell)
    with pytest.raises(ValueError, match=f"such as '{cell}' in row 17"):
        travel(data)


@pytest.mark.parametrize("row", [16, 18])  # the first of its case in the model's order, and another
def test_a_trait_that_changes_is_shown_with_both_rows(row):
    with pytest.raises(ValueError, match=rf"row {row} \(500, |, but 500 in row {row}\)"):
        travel(put(TRAVEL, "income", row, 500))
