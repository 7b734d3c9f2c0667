"""DA-CNN (Wang, Ramanan and Hebert, 2017): Feature Extraction with two more dense layers."""

import dataclasses

from dvn_tf.methods import feature_extraction
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Plan

HIDDEN = (512, 512)


def extend(old: Layout) -> Plan:
    """The new layers' input is L2-normalised, with a learned scale."""
    return dataclasses.replace(feature_extraction.extend(old), hidden=HIDDEN)
