"""What the name of a folder, a table or an image says about it."""

import re

from dvn_tf.data.listing import PARTS, TRAIN, VAL, class_name

_FILLERS = ("", "set", "data", "dataset", "split", "seg", "images", "image", "imgs", "img")
_LOOSE_PARTS = PARTS | {"trainval": TRAIN, "dev": VAL}


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text.replace("_", "[ _.-]"), re.IGNORECASE)


# Each is matched against a folder's whole name.
IMAGES = _pattern("(.*_|jpeg)?(images?|imgs?|jpe?gs?|pngs?|photos|pictures|data|input)")
SHARD = _pattern(
    r"(.*_)?(part|shard|chunk|batch|fold|split|(sub|data)?set|images|imgs|photos|vol|archive|"
    r"folder|train|test)_?\d+(_?of_?\d+)?"
)
NEVER_A_CLASS = _pattern(
    r"\W*_*(annotations|segmentations|trimaps|(\d+_*|(images?|photos|data|train|test)_)?("
    "(un|non|not)_?(yet_)?(label+ed|annotated|sorted|categori[sz]ed|classified)(_.*|\\d+)?|"
    "unlabel|unsup|(to|needs?)_?(be_)?(label+|annotat|classif)(e|y|ed|ied|ing|s)?|"
    "to_?(be_)?sort(ed)?|未标注|未分类|未分類))_*\\W*"
)
# Either unlabelled photos, or a class of things that lack a label.
NO_LABEL = _pattern("_*(no|without)_?(labels?|class)_*")
# A recording that a class folder may keep its photos by, such as day_2 or 2024-05-01.
SESSION = _pattern(
    r"(day|week|session|cam(era)?|video|vid|clip|take|run|seq(uence)?|shoot|roll|lot|round)_?\d+|"
    r"(19|20)\d\d(_?\d\d){0,5}"
)
# What a repository keeps beside its data. The first kind is hardly ever a class.
PROJECT = _pattern("_?(docs?|assets|static|src|scripts|notebooks?|(.*_)?readme(_.*)?|v?env)")
PROJECT_OR_CLASS = _pattern(
    "(.*_)?(samples?|examples?|demos?|results?|outputs?|figures?|figs?|plots|screenshots?)(_.*)?|"
    "(test_)?(images?|imgs?)|pics|media|resources|logos?|icons|logs|runs|wandb|checkpoints|"
    "models|weights|reports?|papers?|tests|utils|tools|app|templates|previews?|visuali[sz]ations?"
)
DATA_SET = _pattern("(.*_)?data(_?sets?)?")
# These can be classes too, unless they stand beside images/ or train/.
AUXILIARY = _pattern(
    "(.*_)?(annotations?|segmentations?|trimaps|masks?|labels?|meta(data)?|ground_?truths?|gt|lists|"
    "splits|csvs?|thumb(nail)?s|pred(ict(ions?)?)?|inference)"
)


def part_of(name: str) -> int | None:
    """The part of a name such as Train, training_set or seg_test; but not of "test tube"."""
    words = [word for word in re.split(r"[\s_-]+", name.lower()) if word not in _FILLERS]
    return PARTS.get(words[0]) if len(words) == 1 else None


def part_in(name: str) -> tuple[int | None, frozenset[str]]:
    """The one part that a name such as trainLabels or cars_test1 mentions, and its other words."""
    words = {
        re.sub("(?<=.)(set|data|labels|list|images)$", "", word.lower())
        for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    }
    parts = {_LOOSE_PARTS[word] for word in words & _LOOSE_PARTS.keys()}
    return parts.pop() if len(parts) == 1 else None, frozenset(words - {*_LOOSE_PARTS, *_FILLERS})


def label_in(file_name: str) -> str:
    """The class in cat.12.jpg, great_dane_7.jpg or "cat (3).jpg"; empty for IMG_1.jpg or 1.jpg."""
    stem = re.sub(r"(_[a-zA-Z]+\.rf\.\w+)?\.\w+$", "", file_name)  # Roboflow adds _jpg.rf.HASH
    found = re.match(r"(.+?)\.(?![ _])", stem) or re.fullmatch(
        r"(.*?)(?:[ _-]\d{3,})*(?:[ _-]*\d+|[ _-](?=[a-f]*\d)[\da-f]{6,}|(?= \(\d))(?: \(\d+\))?",
        stem,
    )
    label = class_name(found[1] if found else stem)
    return "" if re.fullmatch("(?i)img|image|dsc[fn]?|pxl", label) else label
