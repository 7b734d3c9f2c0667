"""Feature Extraction (Donahue et al., 2014): a new head on the frozen network."""

from dvn_tf.methods._shared import with_one_level
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Phase, Plan


def extend(old: Layout) -> Plan:
    """The features are those of the widest old task's top level."""
    layout = with_one_level(old, old.units(old.widest_task()))
    phase = Phase("head", [len(layout.table)], trains=lambda part: part.kind == "head")
    return Plan(layout, [phase], old_input=True)
