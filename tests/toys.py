"""Tiny tasks that a tiny network learns in a few steps."""

import os
import subprocess
import sys

import numpy as np

import dvn_tf as dvn
from tests.export.networks import ROOT

QUICK = {"epochs": 2, "batch_size": 8, "precision": "float32"}
BACKBONE = "wrn-8-0.25"


def tiny(width=8):
    """One residual block. A toy run's time goes to tracing, which grows with the layers."""
    steps = dvn.Steps(width, kernel=3)
    steps.norm("relu")
    steps.add(steps.conv(width, kernel=3), 0)
    steps.norm("relu")
    steps.mean()
    return dvn.Backbone("tiny", steps)


def tiny_for(name):
    """A stand-in for `dvn.train`, for callers that can only name a backbone."""
    train = dvn.train

    def instead(*arguments, backbone=None, **options):
        return train(*arguments, backbone=tiny() if backbone == name else backbone, **options)

    return instead


def shades(classes=2, shape=(8, 8, 1), count=40, seed=0, names=None):
    """Noisy images whose class is their brightness. 20% of them get held out."""
    labels = np.arange(count) % classes
    noise = np.random.default_rng(seed).integers(0, 50, (count, *shape))
    images = (noise + 200 // (classes - 1) * labels[:, None, None, None]).astype(np.uint8)
    return images, labels if names is None else np.array(names)[labels]


def source(path, *arguments, **options):
    images, labels = shades(*arguments, **options)
    np.savez(path, images=images, labels=labels)
    return str(path)


def flags(**options):
    return [f"--{name}={value}" for name, value in options.items()]


def start(*arguments, **environment):
    """A Python process, with its standard error and output as one text pipe."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
