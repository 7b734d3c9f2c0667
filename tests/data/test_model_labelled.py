"""The table that a taught run writes, given back as a source."""

import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

HEADER = "path,label,labelled_by,teacher_answer"


@pytest.mark.parametrize("header", [HEADER, "Path,Label,Labelled By,TEACHER ANSWER"])
def test_a_row_counts_only_once_it_is_corrected_or_signed(table, header, caplog):
    rows = ["a,model,a", "b,Model,b", "a,model,b", "b,Ann,b", "b,source,a", "a,source,"]
    data = load_data(table(header, rows), for_evaluation=True)
    kept = [name[-5:] for name in data.held_out.names]
    assert kept == ["2.png", "3.png", "4.png", "5.png"]
    assert data.left_out == {"model-labelled rows that nobody has checked": 2}
    assert 'change its labelled_by from "model" to your name' in caplog.text


def test_a_table_of_unchecked_rows_alone_says_how_to_check_them(table):
    path = table(HEADER, ["a,model,a", "b,model,b"] * 3)
    with pytest.raises(DvnError, match=r"has only model-labelled rows .* to your name"):
        load_data(path)
