"""The label lists that come with atlases."""

import pandas as pd
import pytest

import cwas_dask as cw
from cwas_dask.io.storage.location import Location
from cwas_dask.io.tabular.labels import read_labels
from cwas_dask.io.tabular.region_join import Regions
from cwas_dask.io.tabular.region_lists import read_groups, read_places
from tests import support
from tests.support import refused

SPACED = ["Frontal Pole", "Area 4 left", "IFG (pars triangularis, right)"]
JOINED = ["Precentral_L", "3rd_Ventricle", "Vermis_10"]
PLAIN, GAPPED = [1, 2, 3], [2001, 2002, 9170]


@pytest.fixture
def read(tmp_path):
    def run(text, codes):
        (tmp_path / "labels").write_text(text)
        names, _ = read_labels(Location.of(tmp_path / "labels"), [0, *codes])
        return [names.get(code) for code in codes]

    return run


def listed(head, line, names, codes=PLAIN):
    rows = enumerate(zip(codes, names, strict=True))
    return head + "".join(
        line.format(index=index, row=index + 1, code=code, name=name) + "\n" for index, (code, name) in rows
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("codes", [PLAIN, GAPPED])
@pytest.mark.parametrize(
    ("head", "line", "names"),
    [
        ("", "{code},{name}", SPACED),
        ("", "{code} {name}", SPACED),
        ("", "{code} {name}", ["Network 1", "Network 2", "Network 3"]),
        ("", "{name};{code}", SPACED),
        ("", "{code},L,{name},#ff00a{index}", JOINED),
        ("#No. Label Name: R G B A\n\n0 Unknown 0 0 0 0\n", "{code}  {name}   {row} 18 4 0", JOINED),  # FreeSurfer
        ("", "{code}\t{name}\t{row}\t18\t134\t0", JOINED),
        ("", "{code}\t{name}  {row} 18 134 0", JOINED),
        ("", "{code} 0.5 0.{row} 1.0 {name}", SPACED),  # FSLeyes
        ('# ITK-SnAP\n 0 0 0 0 0 0 0 "Clear Label"\n', '  {code}  255  {row}  0   1  1  1  "{name}"', SPACED),
        ("", "{name}\n{code} {row} 18 131 255", SPACED),  # Workbench
        ('<VALUE_LABEL_DTABLE\n ni_type="2*String"\n ni_dimen="3" >\n', ' "{code}" "{name}"', SPACED),
        ("<atlas><type>Label</type>\n", '<label index="{code}" x="4" y="9" z="3">{name}</label>', SPACED),
        ("<atlas>\n", "<label><index>{code}</index><name>{name}</name></label>", JOINED),
        ("", "{row} {name} {code}", JOINED),  # AAL
        ("", "{code} {name} 700{row}", JOINED),
        ("", "FA{row}\t{name}\t{code}", JOINED),
        ("index\tcolor\tabbreviation\tname\n", "{code}\t#ff00a{index}\tA{index}\t{name}", SPACED),  # BIDS
        ("index\tnetwork_label\tlabel\n", "{code}\tN{index}\t{name}", JOINED),  # XCP-D
        (",index,name,color\n0,0,Background,#000000\n", "{row},{code},{name},#ff00a{index}", SPACED),  # nilearn
        ("color,name,index\n", "#ff00a{index},{name},{code}", SPACED),
        ("x,y,z,name,label\n", "{row},5,9,{name},{code}", JOINED),
        ("ROI Label,ROI Name,R,A,S\n", "{code},{name},{row},-34,-18", JOINED),
        ("id colour name\n", "{code} red{index} {name}", ["a", "b", "c"]),
    ],
)
def test_each_tools_list(read, head, line, names, codes):
    assert read(listed(head, line, names, codes), codes) == names


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("<atlas><type>Probabilistic</type>\n", '<label index="{index}" x="48" y="94" z="35">{name}</label>'),
        ("", "{name}"),
        ("Background\n", "{name}"),
        ("name,x,y,z\n", "{name},{row},4,5"),
        (",0\n0,Background\n", "{row},{name}"),
    ],
)
def test_lists_without_the_images_numbers(read, head, line):
    assert read(listed(head, line, SPACED), PLAIN) == SPACED


@pytest.mark.parametrize(
    ("head", "line", "codes", "warning"),
    [(",name\n", "{index},{name}", PLAIN, "counts from 0"), ("", "{name}", GAPPED, "taken in the order")],
)
def test_a_match_by_order_is_warned_of(read, head, line, codes, warning):
    with pytest.warns(cw.CwasWarning, match=warning):
        assert read(listed(head, line, JOINED), codes) == JOINED


def test_lists_that_do_not_fit(read):
    with pytest.warns(cw.CwasWarning, match="no name for 1 label of the atlas: 3"):
        assert read("1,a\n2,b\n", PLAIN) == ["a", "b", None]
    with refused("2 names without the atlas's numbers", "3 labels"):
        read("a\nb\n", PLAIN)
    with refused("label 2 has more than one name"):
        read("1,a\n2,b\n2,c\n3,d\n", PLAIN)
    for text in ("", "1 255 0 0\n2 0 255 0\n3 0 0 255\n", "1,#ff0000\n2,#00ff00\n3,#0000ff\n"):
        with refused("does not give the labels' numbers and names"):
            read(text, PLAIN)


def test_row_numbers_and_colours_do_not_identify_regions():
    table = pd.DataFrame({"row": PLAIN, "r": [2, 1, 3], "region": [3, 1, 2], "network": list("cab")})
    regions = Regions(list("123"), list("123"))
    assert read_groups(table, regions)[0] == list("abc")
    assert read_places(table.assign(x=[30, 10, 20], y=0, z=0), regions)[0][:, 0].tolist() == [10, 20, 30]


@pytest.mark.slow
def test_a_real_table_whose_numbers_come_last():
    file = support.shared("data/atlases/aal116.csv")
    assert read_labels(Location.of(file), range(117))[0] == pd.read_csv(file).set_index("index").name.to_dict()
