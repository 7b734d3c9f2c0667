import pytest
from PIL import Image

import dvn_tf as dvn
from tests import toys


@pytest.mark.slow
def test_a_drawn_split_is_scored_only_while_it_is_the_same(tmp_path):
    photos, run = tmp_path / "photos", tmp_path / "run"
    for number, (image, label) in enumerate(zip(*toys.shades(), strict=True)):
        (photos / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image[..., 0]).save(photos / f"{label}/{number}.png")
    options = toys.QUICK | {"backbone": toys.BACKBONE, "units": 1}
    with pytest.raises(dvn.DvnError, match="outside the source"):
        dvn.train({"a": f"{photos},flip=false"}, photos / "runs/first", **options)
    dvn.train({"a": photos}, run, **options)

    for path in photos.glob("1/*"):
        path.write_text("damaged")
    assert dvn.evaluate(run, skip_unreadable=True)[0]["examples"] == 4

    # As many are held out as before, but they are others.
    (photos / "0/00.png").write_bytes((photos / "0/0.png").read_bytes())
    with pytest.raises(dvn.DvnError, match="can no longer be told"):
        dvn.evaluate(run, skip_unreadable=True)
