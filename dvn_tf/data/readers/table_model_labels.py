"""The table of model-labelled photos that a taught run writes, when it comes back as a source."""

from dvn_tf.data.readers.table_columns import Table
from dvn_tf.spec.words import counted

LABELLED_BY, TEACHER_ANSWER, BY_MODEL = "labelled_by", "teacher_answer", "model"


def unchecked_labels(table: Table) -> list[str]:
    """A warning, if some rows' labels are still the teacher's."""
    if not {LABELLED_BY, TEACHER_ANSWER} <= set(table.header):
        return []
    who, answer = map(table.header.index, (LABELLED_BY, TEACHER_ANSWER))
    count = sum(
        table.cell(cells, who) == BY_MODEL
        and table.cell(cells, answer) == table.cell(cells, table.label)
        for _, cells in table.rows
    )
    warning = (
        f"The label is still the teacher's answer in {counted(count, 'row')}, and counts as your "
        f"own. Delete those that you have not checked, and give their folder as ,unlabelled=. "
        f'In those that you have checked, change {LABELLED_BY} from "{BY_MODEL}" to your name.'
    )
    return [warning] if count else []
