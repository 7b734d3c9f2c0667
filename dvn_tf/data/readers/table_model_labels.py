"""The table of model-labelled photos that a taught run writes, when it comes back as a source.

A label that nobody has checked must not count as the user's. Validation and calibration would
then measure agreement with the teacher.
"""

from dvn_tf.data.readers.table_columns import Table

LABELLED_BY, TEACHER_ANSWER, BY_MODEL = "labelled_by", "teacher_answer", "model"
UNCHECKED = "model-labelled rows that nobody has checked"
HOW_TO_CHECK = (
    f"A row counts as checked once you correct its label, or change its {LABELLED_BY} from "
    f'"{BY_MODEL}" to your name. To learn from the other photos, give their folder as ,unlabelled='
)


def unchecked_lines(table: Table) -> set[int | str]:
    """The lines of the rows that are still as the teacher wrote them."""
    who, answer = (table.find_name(name, table.header) for name in (LABELLED_BY, TEACHER_ANSWER))
    if not (who and answer):
        return set()
    return {
        line
        for line, cells in table.rows
        if table.cell(cells, who[0]).casefold() == BY_MODEL
        and table.cell(cells, answer[0]) == table.cell(cells, table.label)
    }
