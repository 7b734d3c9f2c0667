"""A user's whole job with that target, in the current folder. It prints what the test checks."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch

rng, lines = np.random.default_rng(0), ["path,place"]
for at, (x, y) in enumerate(rng.uniform(0, 200, (150, 2))):
    pixels = rng.integers(0, 20, (16, 16, 3)) + np.array([x, y, 0])
    Image.fromarray(np.uint8(pixels)).save(f"{at}.png")
    lines.append(f"{at}.png,{x:.1f} {y:.1f}")
Path("places.csv").write_text("\n".join(lines))
tasks, layout = {"spot": "places.csv,target=point"}, dvn.Layout.by_depth(1, [1, 2])
options = {"tune": "always", "epochs": 1, "image_size": 16}
found = {"train": dvn.train(tasks, "run", pretrained="weights", layout=layout, **options)[-1]}
found |= {"plan": dvn.plan("run", "10MB")[0], "truth": [x, y]}
found["predict"] = dvn.predict("run", "149.png")[0]
for name, options in {"onnx": {}, "bundle": {}, "micro": {"level": 2}}.items():
    dvn.export_model("run", name, name, **options)
    found[name] = dvn.evaluate(name, run="run")[-1]
found["status"] = dispatch(["evaluate", "run"])
Path("found.json").write_text(json.dumps(found))
