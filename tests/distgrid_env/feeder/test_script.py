"""Whatever a script holds, loading it is harmless, and a fault is reported with its place."""

from pathlib import Path

import numpy as np
import pytest

from distgrid_env.errors import DistgridWarning, FeederError
from distgrid_env.feeder.opendss import size
from distgrid_env.feeder.opendss.engine import open_engine
from distgrid_env.feeder.opendss.reader import load_feeder
from tests.opendss import NETWORKS, load_quietly

SHAPE = "new loadshape.s npts=2 interval=1 mult=[1 2]"
WRITERS = [
    "solve\nshow voltages\nexport currents\nplot profile\nvisualize currents line.main",
    'solve\nexp voltages "{out}/v.csv"\nsh taps\ndump\nsav circuit dir="{out}/saved"',
    'var @verb=export\nsolve\n@verb voltages "{out}/v.csv"',
    'set datapath="{out}/made" tracecontrol=yes log=yes recorder=yes querylog=yes\nsolve\n? line.main.length',
    'set datap="{out}"\nnew energymeter.m line.main\nsolve demand=yes diverb=yes mode=yearly number=99999999\nclosedi',
    'cd "{out}"\n' + SHAPE + " action=dblsave\n~ act=sng\nloadshape.s.action=d\nbatchedit loadshape..* action=s",
    SHAPE + "\n~ dblfile=master.dss sngsave",
    "new tshape.t npts=1 temp=[20] action=dblsave\nnew priceshape.p npts=1 price=[1] action=sngsave",
    "new energymeter.m line.main 1 save\nnew monitor.v line.main\nsolve\nedit energymeter.m action=zonedump",
    "new generator.g bus1=a kw=0 kvar=0 debugtrace=yes\nnew pvsystem.p bus1=a irradiance=0 debug=yes\nsolve",
    'doscmd touch "{out}/ran"\nset editor=touch\nfileedit "{out}/ran"\nalignfile master.dss\ndistrib\ncvrtloadshapes',
    "set mode=harmonics\nsolve\nset mode=dynamics number=99999999\nsolve\nnewactor\nsolveall",
]


@pytest.mark.parametrize("commands", WRITERS)
def test_a_script_writes_nothing_and_keeps_the_working_directory(commands, tiny, tmp_path, monkeypatch):
    expected = load_feeder(tiny())
    out = tmp_path / "out"
    out.mkdir()
    monkeypatch.chdir(out)
    master = tiny(commands.format(out=out))
    with open_engine(master) as engine:
        assert engine.skipped
        # Not even in the engine's own folder, where only copies of the data files belong.
        assert [p.name for p in Path(engine.dss.DataPath).iterdir() if not p.name.startswith("data")] == []
    assert (load_feeder(master).admittance != expected.admittance).nnz == 0
    assert set(tmp_path.rglob("*")) == {master, out}
    assert Path.cwd() == out


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("new generator.g bus1=a usermodel=model.dll", "generator.g has a user-written model"),
        ("new storage.s bus1=a\n~ dynad=model.dll", "line 5: .*user-written model"),
        ("redirect master.dss", "line 4: master.dss includes itself"),
        ("compile MASTER", "line 4: master.dss includes itself"),
        ("redirect mastr.dss", "line 4: There is no file 'mastr.dss'.*Did you mean 'master.dss'"),
        ("\n\nnew line.x bus1=a bus2=b linecode=absent", r"master.dss, line 6: .*absent"),
        ("new lode.x bus1=a", "line 4: .*Did you mean 'load'"),
        ("new generator.g bus1=a kwatts=3", "line 4: 'kwatts' is not a property of generator"),
        ("new load.x bus1=a kw=many", "line 4"),
        ("slove", "line 4: .*Did you mean 'solve'"),
        ("set lodmult=2", "line 4: .*Did you mean 'loadmult'"),
        ("new loadshape.s npts=2 mult=(file=absent.csv)", "line 4: There is no file 'absent.csv'"),
        ("new energymeter.m", "energymeter.m meters no line"),
        ("new load.x bus1=a pf=0", "load.x needs"),
        ("new storage.s bus1=a model=6", "storage.s has model 6"),
        ("new transformer.t buses=[a z] kvs=[12.47 0]", "transformer.t has no finite admittance"),
        ("new transformer.t buses=[y z] xhl=inf", "transformer.t has no finite admittance"),
        ("new transformer.t buses=[a z] kvs=[12.47 -0.4]", "transformer.t needs a positive kV and kVA on winding 2"),
        ("reduce", "line 4: 'reduce' is not supported"),
        ("clear", "defines no circuit"),
    ],
)
def test_a_fault_is_named_with_its_place(commands, message, tiny):
    with pytest.raises(FeederError, match=message):
        load_feeder(tiny(commands))


def test_a_loop_through_another_file_is_an_error_in_that_file(tiny, tmp_path):
    (tmp_path / "other.dss").write_text("! back again\nredirect master.dss")
    with pytest.raises(FeederError, match=r"other\.dss, line 2: master\.dss includes itself"):
        load_feeder(tiny("redirect other.dss"))


@pytest.mark.parametrize(
    "content", [b"", b"PK\x03\x04\x14\0\0\0\x08\0", b"time,kw\n1,2\n", b"new load.x kw=1", b"~ kw=1"]
)
def test_a_file_that_is_no_master_is_refused(content, tmp_path):
    (tmp_path / "file.dss").write_bytes(content)
    with pytest.raises(FeederError, match=r"file\.dss"):
        load_feeder(tmp_path / "file.dss")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_every_encoding_gives_the_same_names(encoding, tiny):
    master = tiny("new load.École bus1=Forêt kv=12.47 kw=5\r\nnew line.x bus1=a bus2=FORÊT", encoding=encoding)
    feeder = load_feeder(master)
    assert feeder.load_names == ("house", "école")
    assert feeder.bus_names == ("source", "a", "forêt")


def test_windows_paths_are_found_in_a_read_only_folder_with_accents(tiny):
    master = tiny(
        r"""Redirect .\PARTS\loads.DSS
        new loadshape.b npts=2 interval=1 csvfile="C:\Users\me\feeder\parts\My Shape.csv"
        makebuslist
        BusCoords Parts\XY.CSV""",
        name="Réseau d'été (2)/Master.txt",
    )
    parts = master.parent / "Parts"
    parts.mkdir()
    (parts / "Loads.dss").write_text(
        'new loadshape.a npts=2 interval=1 mult=(File="..\\parts\\my shape.CSV", col=1)\nnew load.more bus1=a kw=7'
    )
    (parts / "My Shape.csv").write_text("0.25\n0.75\n", encoding="utf-16")
    (parts / "xy.csv").write_text("a, 3, 4\n", encoding="utf-8-sig")
    master.parent.chmod(0o555)
    feeder = load_feeder(master)
    assert feeder.load_names == ("house", "more")
    np.testing.assert_array_equal(feeder.bus_xy, [[np.nan, np.nan], [3, 4]])
    with open_engine(master) as engine:
        for name in "ab":
            engine.circuit.LoadShapes.Name = name
            assert engine.circuit.LoadShapes.Pmult.tolist() == [0.25, 0.75]


def test_compile_moves_to_the_files_folder_and_redirect_does_not(tiny, tmp_path):
    inner = tiny(name="model/master.dss")
    (inner.parent / "more.dss").write_text("new load.inner bus1=a")
    (tmp_path / "more.dss").write_text("new load.outer bus1=a")
    for command, name in (("compile", "inner"), ("redirect", "outer")):
        (tmp_path / "run.dss").write_text(f"{command} (model/master.dss)\nredirect more.dss")
        assert load_feeder(tmp_path / "run.dss").load_names == ("house", name)


def test_variables_expressions_comments_and_short_forms_keep_their_meaning(tiny):
    feeder = load_quietly(
        tiny(
            """var @kw=40 @bus=a
            /* new load.hidden bus1=a
            new load.hidden_too bus1=a */
            new load.b bus1=@bus.1 phases=1 kv=7.2 kw=@kw // new load.c
            new object=generator.g 3 a 12.47 (10 3 *) ! positional
            more kvar=-4
            Load.house.kW=200 kvar=50
            set loadmu=0.5"""
        )
    )
    assert dict(zip(feeder.load_names, feeder.load_kw, strict=True)) == {"house": 100, "b": 20}
    assert (feeder.generators.kw[0], feeder.generators.kvar[0]) == pytest.approx((30, -4))


def test_a_second_definition_edits_the_first_with_a_warning(tiny):
    with pytest.warns(DistgridWarning, match="Defined twice.*load.house"):
        assert load_feeder(tiny("New Load.House kw=3")).load_kw.tolist() == [3]


def test_a_curve_may_leave_out_its_number_of_points(tiny):
    master = tiny("new xycurve.c points=[0,0.5 2,0.5]\nnew pvsystem.p bus1=a kv=12.47 pmpp=80 kva=90 effcurve=c")
    assert load_feeder(master).generators.kw == pytest.approx([40])


@pytest.mark.parametrize("form", ["csvfile=day.csv", "mult=(file=day.csv)"])
@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("1\n\n2\n3\n", "line 2 has no number"),
        ("1\n2\n , \n3\n", "line 3 has no number"),
        ("sep=,\n1\n2\n3\n", "line 1 has no number"),
        ("1\n2\n", "it ends after 2 of 3 points"),
        ("", "it ends after 0 of 3 points"),
    ],
)
def test_a_shape_that_slips_or_ends_early_is_warned_of(form, text, fault, tiny):
    master = tiny(f"new loadshape.day npts=3 interval=8 {form}")
    (master.parent / "day.csv").write_text(text)
    with pytest.warns(DistgridWarning, match=rf"day.csv \({fault}"):
        load_feeder(master)
    (master.parent / "day.csv").write_text("1\n2\n3\n\n4\n\n")
    assert not any("day.csv" in note for note in load_feeder(master).notes)


@pytest.mark.parametrize("form", ["csvfile=day.csv", "mult=(file=day.csv)"])
def test_an_error_in_a_data_file_gives_its_own_name(form, tiny):
    master = tiny(f"new loadshape.day npts=2 interval=12 {form}")
    (master.parent / "day.csv").write_text("Load\n1\n2\n")
    with pytest.raises(FeederError, match=r"line 4: .*day\.csv"):
        load_feeder(master)


def test_missing_coordinates_are_only_noted(tiny):
    assert "buscoords absent.csv" in load_feeder(tiny("buscoords absent.csv")).notes[-1]


@pytest.mark.parametrize("form", ["new line.l{0} bus1=a bus2=b{0}", "new line.l{0} a b{0}"])
def test_too_many_nodes_are_refused(form, tiny, monkeypatch):
    master = tiny("\n".join(form.format(i) for i in range(20)))
    monkeypatch.setattr(size, "MAX_NODES", 66)
    assert len(load_feeder(master).node_names) == 66
    monkeypatch.setattr(size, "MAX_NODES", 65)
    with pytest.raises(FeederError, match=r"66 nodes.* the limit is 65"):
        load_feeder(master)


def test_a_huge_file_is_refused_before_its_first_line_runs(tmp_path):
    master = tmp_path / "huge.dss"
    master.write_text("nonsense\n" + "".join(f"new line.l{i} bus1=a{i} bus2=b{i}\n" for i in range(34_000)))
    with pytest.raises(FeederError, match="204,000 nodes"):
        load_feeder(master)


@pytest.mark.parametrize(
    "line",
    ["new linecode.c nphases=99999", "new line.l bus1=a bus2=b\n~ Phases = 99999", "new linegeometry.g nconds=70000"],
)
def test_an_absurd_number_of_conductors_never_reaches_the_engine(line, tiny):
    with pytest.raises(FeederError, match=r"line \d+: \w+=\d{5} is more than an element can have"):
        load_feeder(tiny(line))
    load_feeder(tiny("new linecode.c nphases=3 ! not phases=99999"))


def test_one_files_settings_do_not_reach_the_next(tiny):
    before = load_feeder(NETWORKS / "lines.dss")
    load_feeder(tiny("set earthmodel=carson longlinecorrection=yes loadmult=0.5 allowduplicates=yes"))
    after = load_feeder(NETWORKS / "lines.dss")
    assert (before.admittance != after.admittance).nnz == 0
    assert (before.load_kw == after.load_kw).all()
