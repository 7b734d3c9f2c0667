"""The dvn-tf distribution. The tools' settings are in pyproject.toml."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
TENSORFLOW = ">=2.19,<3"
EXTRAS = {
    "heic": ["pillow-heif>=1.0"],
    "litert": ["ai-edge-litert>=2.0"],
    "onnx": ["onnx>=1.17", "onnxruntime>=1.22", "psutil>=6"],
    "runtime": ["onnxruntime>=1.22", "psutil>=6"],
    "video": ["av>=18"],
}
ALL = sorted({requirement for extra in EXTRAS.values() for requirement in extra})
# Not in "all": CUDA's libraries take several gigabytes.
GPU = [f"tensorflow[and-cuda]{TENSORFLOW}; sys_platform == 'linux'"]
DEV = ["hypothesis", "import-linter", "mypy", "pytest", "pytest-xdist>=3.8", "ruff", "selenium"]
DEV += ["opencv-contrib-python"]  # Exports are tested in it. MediaPipe needs this same package.
DEV += ["tf2onnx"]  # for the stock Keras models that a benchmark races against
DEV += ["mediapipe", "mkdocs>=1.6,<2", "mkdocs-material", "mkdocs-same-dir", "mkdocstrings[python]"]

setup(
    name="dvn-tf",
    version=re.findall(r'__version__ = "(.+)"', (ROOT / "dvn_tf/__init__.py").read_text())[0],
    description="Deep virtual networks: one network for several image tasks and memory budgets",
    long_description=(ROOT / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.11",
    packages=find_packages(include=["dvn_tf*"]),
    package_data={
        "dvn_tf": [
            "py.typed",
            "report/templates/*",
            "export/templates/*",
            "export/page/*",
            "data/sample/*",
        ]
    },
    install_requires=[
        # First, as uv decides in this order, and would give up new TensorFlows for a new h5py.
        f"tensorflow{TENSORFLOW}",
        "absl-py>=2.0",
        "beautifulsoup4[charset-normalizer]>=4.13",
        "filelock>=3.30",
        "h5py>=3.11",
        "huggingface_hub>=0.30",
        "imagecodecs>=2024.6.1",
        "importlib_resources",  # tensorflow-datasets needs it, and does not say so
        "jinja2>=3.1",
        "keras>=3.10,<4",
        "matplotlib>=3.8",
        "msgspec>=0.19",
        "numpy>=2.0",
        "openpyxl>=3.1",
        "Pillow>=11.3",
        "platformdirs>=4",
        "rich>=13",
        "safetensors>=0.4",
        "scipy>=1.13",
        "tensorflow-datasets>=4.9.10",
        "threadpoolctl>=3.5",
    ],
    extras_require={**EXTRAS, "gpu": GPU, "all": ALL, "dev": ALL + DEV},
    entry_points={"console_scripts": ["dvn = dvn_tf.cli.main:main"]},
)
