"""The parameters that name the files and select the data."""

from casapurify.interface import parsers as to
from casapurify.interface.declaration import MADE_IN_ITS_FOLDER, REQUIRED, WRITTEN_IN_PLACE, Group, Parameter


def _selection(name: str, doc: str) -> Parameter:
    return Parameter(
        name,
        default="",
        dtype="Union[str, List[str]]",
        parse=to.texts,
        doc=f"{doc} A list gives one selection for each file.",
    )


FILES = Group(
    "Files",
    (
        Parameter(
            "vis",
            default=REQUIRED,
            dtype="Union[MS, File, List[MS], List[File]]",
            parse=to.paths,
            doc="A Measurement Set or a UVFITS file, or a list of them.",
            mount=WRITTEN_IN_PLACE,
        ),
        Parameter(
            "imagename",
            default=REQUIRED,
            dtype="File",
            parse=to.prefix,
            doc="The prefix of the outputs. Missing folders are made.",
            mount=MADE_IN_ITS_FOLDER,
        ),
    ),
)

SELECTION = Group(
    "Data selection",
    (
        Parameter(
            "selectdata",
            default=True,
            dtype="bool",
            parse=to.boolean,
            doc="Use the selections below. As in tclean, False ignores them.",
        ),
        _selection("field", "Fields by number or name, as `'0~2'` or `'3C*'`. Fields that overlap make a mosaic."),
        _selection("spw", "Spectral windows and channels, as `'0,2:5~60;70~90'` or `'*:1.40~1.42GHz'`."),
        _selection("timerange", "Times in UTC, as `'02:00:00~03:30:00'` or `'>2017/04/11/02:00:00'`."),
        _selection("uvrange", "Baseline lengths, as `'0~50klambda'` or `'>0.1Glambda'`. A bare number is in metres."),
        _selection("antenna", "Antennas or baselines, as `'ea01,ea02'`, `'AA&LM'` or `'!SM'`."),
        _selection("scan", "Scan numbers, as `'3,5~9'`."),
        _selection("observation", "Observation numbers."),
        _selection("intent", "Scan intents, as `'*TARGET*'`."),
        Parameter(
            "datacolumn",
            default="corrected",
            dtype="str",
            parse=to.choice("corrected", "data", "model", corrected_data="corrected"),
            doc="The column to image. It is `'corrected'`, `'data'` or `'model'`; `'corrected'` reads DATA if there "
            "is no CORRECTED_DATA.",
        ),
        Parameter(
            "timebin",
            default="",
            dtype="str",
            parse=to.optional(to.interval),
            doc="The time to average each baseline over, as `'60s'` or `'scan'`.",
        ),
        Parameter(
            "sysnoise",
            default=0.0,
            dtype="float",
            parse=to.number(0, 1),
            doc="A systematic error, as a fraction of the Stokes I amplitude. It is added in quadrature to the noise "
            "of each visibility.",
        ),
    ),
)
