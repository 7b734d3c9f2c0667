"""Post-training quantisation: levels become one list of integer operators, for every format.

`tracing` lists the float operators, `quantizing` calibrates and rounds them, and
`export/litert_int8.py` and `export/onnx_int8.py` write the result.
"""
