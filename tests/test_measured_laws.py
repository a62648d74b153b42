"""Laws from tables of measurements, as instruments and spreadsheets save them."""

import re

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from meshes import BATCH, box, record_of
from processes import message_of, on_ranks
from test_engineering import pipe_flow

from petsc_auxflow import laws

POINTS = (0.5, 10, 1500), (2.25, 9, 120.5)
FILES = {
    "plain": "Shear rate (1/s),Shear stress (Pa)\n0.5,2.25\n10,9\n1500,120.5\n",
    "german": "Probe 7\n\nScherrate [1/s];Schubspannung [Pa]\n1.500,0;120,5\n0,5;2,25\n10;9\n",
    "unit row": "No.\tStress\tShear Rate\n\t[kPa]\t[1/s]\n"
    "1\t0.00225\t0.5\n2\t9e-3\t10\n3\t.1205\t1500",
    "units behind a #": "No.\tRate\tViscosity\n#\t1/s\tcP\n1\t0.5\t4500\n2\t10\t900\n"
    "3\t1500\t80.33333333",
    "units under a rule": "Rate Viscosity\n---- -----\n1/s mPa s\n"
    "0.5 4500\n10 900\n1500 80.33333333",
    "units above": "1/min,kPa\nrate,stress\n30,0.00225\n600,0.009\n90000,0.1205",
    "unit columns": "Rate,Unit,Stress,Unit\n0.5,1/s,2250,mPa\n10,1/s,9,Pa\n1500,1/s,0.1205,kPa",
    "units in the cells": "rate;stress\n0,5 1/s;2250 mPa\n10 1/s;9 Pa\n1500 1/s;120,5 Pa",
    "symbols": "Job 3\n;GP in 1/s;Tau in Pa;Eta in mPa·s;T in °C\n1|1;0,5;2,25;4500;20\n"
    "1|2;10;9;900;20\n2|1;1500;120,5;80,33;20",
    "words": "rate (per second),Viskosität (millipascal seconds)\n"
    "0.5,4500\n10,900\n1500,80.33333333",
    "settings": "Presheared at 100 1/s, under 2 bar\nInterval:\t1\t2\n\tNo.\tRate\tStress\n"
    "\t\t[1/s]\t[N/m²]\n\t1\t0.5\t2.25\n\t2\t10\t9\nInterval:\t2\t1\n\tNo.\tRate\tStress\n"
    "\t\t[1/s]\t[N/m²]\n\t1\t1500\t120.5\nEnd of test",
    "long note": "The sample had rested. " * 2000 + "\nrate,stress\n0.5,2.25\n10,9\n1500,120.5",
    "viscosity": "rate_1/s,viscosity_mPas\n0.5,4500\n10,900\n1500,80.33333333\n,\n",
}


def read(text, folder, encoding="utf-8", stokes=False):
    (folder / "curve.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return laws.Table.read(folder / "curve.csv", stokes=stokes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_files_give_one_curve(name, encoding, tmp_path):
    table = read("# 20 °C\n" + FILES[name], tmp_path, encoding)
    assert np.allclose([table.rates, table.stresses], POINTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rate,stress\n1,5\n2,4\n3,6", "row 3: the stress falls from 5 (row 2) to 4"),
        (
            "rate,stress,tau\n1,5,5\n2,6,6",
            'columns 2 ("stress") and 3 ("tau") both give the stress',
        ),
        (
            "rate,stress,viscosity\n1,5,5\n2,6,6",
            'row 3: the columns "stress" and "viscosity" disagree',
        ),
        ("rate;stress\n1.000;5\n2.000;6", "may have a decimal mark or one for thousands"),
        ("rate,stress (furlong)\n1,5\n2,6", '"furlong" is no unit of the stress'),
        ("rate,stress\n1,5\n2,n/a", 'row 3, column "stress": "n/a" is not a number'),
        ("rate,stress\n#DIV/0!,4\n1,5\n2,6", 'row 2, column "rate": "#DIV/0!" is not a number'),
        ("1,5\n2,6", "has no row of headings"),
        ("rate" + ",0.5" * 5000 + "\nstress" + ",7" * 5000, "has no row of headings"),
        ("Viscosity in cP\nrate,viscosity\n1,5\n2,4", 'the unit cP, but "viscosity" has no unit'),
        ("rate,stress\n1,5\n2,6\n# all in lbf/100 ft2", "row 4 names the unit lbf/100 ft2"),
        ("rate,stress,Normal (kPa)\n1,5,0\n2,6,0", "row 1 names the unit kPa"),
        ("rate,unit,stress\n1,kPa,5\n2,kPa,6", '"kPa" is no unit of the shear rate'),
        ("Oilfield units\nrate,stress\n1,5\n2,6", "row 1 speaks of units"),
        ("In 1/s and lb per 100 sq ft\nrate,stress\n1,5\n2,6", "row 1 speaks of units"),
        ("n,rate,stress\n1,1,5\nInterval:,2,20\n2,3,30", 'row 3: "Interval:,2,20" has numbers'),
        ("rate,stress\n# rpm,dial\n3,5\n6,6", '"rpm" is no unit of the shear rate'),
        ("rate,stress\n1,5 kPa\n2,6", "names the unit kPa"),
        ("rate,stress (Pa)\n1,5\nnow in kPa\n2,6", 'the unit kPa, but "stress (Pa)" is in Pa'),
        ("rate,stress (Pa)\n1/s,kPa\n1,5\n2,6", "in kPa, but an earlier one in Pa"),
        ("rate,stress\n1,5\n1/s,kPa\n2,6", "but the rows above have none"),
        ("0.5,4\nrate,stress\n1,5\n2,6", 'row 1: "0.5,4" has numbers'),
        ("rate,stress\n1,5\n#1.5,5.5\n2,6", 'row 3: "#1.5,5.5" has numbers'),
        ("rate,stress\n1,5\n2,6\n3;7", 'row 4: "3;7" has numbers'),
        ("rate,stress\n1,5\n2,6\n3*,7*", '"3*" is not a number'),
        ("n,rate,stress\n1,1,5\n2,2,6\nMean,1.5,5.5", '"Mean" is no measurement'),
        ("#\trate\tstress\tT\n1\t5\t20\n2\t6\t21", "fewer cells than the headings"),
        ("rate,stress\n1,5\n2,6\n4,7\n4,9\n2,8\n1,7", "Keep one branch"),
    ],
    ids=lambda text: text[:30],
)
def test_doubtful_files_are_refused(text, expected, tmp_path):
    assert expected in message_of(lambda: read(text, tmp_path))


@given(
    st.lists(
        st.tuples(*2 * [st.floats(0.015625, 4, allow_subnormal=False)]), min_size=2, max_size=9
    )
)
def test_curve_rises_through_its_points(steps):
    rates, stresses = np.exp(np.cumsum(steps, axis=0)).T
    table, near = laws.Table(rates, stresses, stokes=False), (rates[0] / 10, 10 * rates[-1])
    dense = np.union1d(np.geomspace(1e-9, 1e20, 2000), np.geomspace(*near, 2000))
    assert np.allclose(table.mu(rates**2) * rates, stresses)
    with np.errstate(over="ignore"):  # a steep curve's extension passes the largest float
        stress = table.mu(dense**2) * dense
    assert np.isfinite(stress[dense <= rates[-1]]).all()
    stress = np.minimum(stress, 1e290)
    assert np.all(np.diff(stress) >= -1e-12 * stress[1:])


RATES = np.geomspace(0.1, 1000, 21)


def mud(rates):
    return 10 + 0.5 * rates**0.6


def rounded(values):
    return np.array([float(f"{value:.3g}") for value in values])


def noisy(seed, rates=RATES):
    return rates, mud(rates) * np.random.default_rng(seed).normal(1, 0.01, rates.size)


ROUGH = {
    "three digits": (rounded(RATES), rounded(mud(RATES))),
    "three digits, with ties": (dense := np.geomspace(0.01, 1000, 150), rounded(mud(dense))),
    "up and down": (np.r_[RATES, 0.999 * RATES], np.r_[mud(RATES), 0.997 * mud(RATES)]),
    "up and down at the same rates": (np.r_[RATES, RATES], np.r_[mud(RATES), 0.99 * mud(RATES)]),
    "noise on 5000 rows": noisy(0, np.geomspace(0.1, 1000, 5000)),
    **{f"noise {seed}": noisy(seed) for seed in range(8)},
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_data_keep_the_yield_stress_and_the_index(name):
    table, beyond = laws.Table(*ROUGH[name], stokes=False), np.array([1e-5, 1e-3, 1e4, 1e6])
    excess = table.mu(beyond**2) * beyond - table.sigma
    assert table.sigma == pytest.approx(10, 0.02)
    assert np.log(excess[1::2] / excess[::2]) / np.log(100) == pytest.approx([0.6, 0.6], abs=0.03)
    assert table.mu(RATES**2) * RATES == pytest.approx(mud(RATES), 0.025)


def test_noise_gives_no_yield_stress_to_a_fluid_without_one():
    rates = np.geomspace(0.01, 1000, 200)
    stresses = rates * (0.0035 + 0.05 * (1 + (3.3 * rates) ** 2) ** -0.32)
    noise = np.random.default_rng(0).normal(1, 0.02, rates.size)
    table = laws.Table(rates, stresses * noise, stokes=False)
    assert (
        table.sigma == 0
        and np.linalg.norm(table.mu(rates**2) * rates / stresses - 1) < 0.01 * 200**0.5
    )
    assert laws.Table(rates[60::7], rounded(stresses[60::7]), stokes=False).sigma == 0
    assert float(re.search(r"misfit of (\S+) %", table.notes[0])[1]) == pytest.approx(2, 0.15)


def steel(H):
    return 1.8 * np.tanh(H / 400) + 4e-7 * np.pi * H


def test_noisy_magnet_is_fitted_in_B():
    H = np.geomspace(1, 1e5, 80)
    B = steel(H) * np.random.default_rng(0).normal(1, 0.005, H.size)
    iron, inside = laws.Table(B, H, stokes=False, magnetic=True), steel(H[2:-5])
    assert steel(iron.mu(inside**2) * inside) == pytest.approx(inside, 0.02)


@pytest.mark.parametrize("rows", [101, 5000])
def test_law_meets_every_row_of_a_long_table(rows):
    B = steel(H := np.geomspace(1, 1e5, rows))
    iron, c = laws.Table(B, H, stokes=False, magnetic=True), ufl.variable(ufl.as_ufl(1.0))
    assert iron.mu(B**2) * B == pytest.approx(H, 1e-9)
    for b, h in zip(B[7 :: rows // 12], H[7 :: rows // 12], strict=True):
        assert float(iron.mu(b * b * c)) * b == pytest.approx(h, 2e-5)


def test_table_says_what_it_took(tmp_path):
    assert (
        read(FILES["units behind a #"].replace("1/s", ""), tmp_path)
        .notes[0]
        .endswith(
            'has 3 points, with the shear rate from "Rate", taken to be in 1/s; the viscosity from '
            '"Viscosity", in cP.'
        )
    )


def test_magnet_saturates_as_a_vacuum(tmp_path):
    iron = read("H (kA_per_meter),B (tesla)\n0,0\n0.1,0.5\n1,1.5\n50,2", tmp_path)
    B = np.array([0.25, 1.5, 3])
    assert np.allclose(iron.mu(B**2) * B, [50, 1000, 5e4 + 1 / (4e-7 * np.pi)])


@on_ranks(2)
def test_twenty_points_give_the_laws_pipe_flow():
    words = "-mesh_scale 1e-3 -equation stokes -axisymmetric x -dirichlet_wall 0 -pressure_outlet 0"
    words += f" -law table -law_file {BATCH / 'flow_curve.csv'} -pressure_inlet"
    for drop in (180, 300, 500):
        record = record_of(BATCH / "pipe.msh", f"{words} {drop}")
        assert record["results"]["flow_rate_outlet"] == pytest.approx(pipe_flow(drop)[0], 0.005)
        assert not record["warnings"]
    stopped = record_of(BATCH / "pipe.msh", f"{words} 100")["results"]
    assert abs(stopped["flow_rate_outlet"]) < 1e-15 and stopped["unyielded_share"] == 1


def test_solution_beyond_the_data_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("rate,stress\n0.01,0.1\n1,1\n")
    words = f"-law table -law_file {tmp_path / 'a.csv'} -dirichlet_left 0 -flux_right 3"
    record = record_of(box(), words)
    assert record["results"]["max_speed"] == pytest.approx(9)
    assert record["warnings"] == [
        "100 % of the material is beyond its data. Above 1 1/s, the stress is a power law of "
        "index 0.5."
    ]
