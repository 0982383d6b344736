"""The visibilities of one problem: kept in memory if they fit the budget, else read again for each pass."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from casapurify.calibration.effect import Effect
from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.data.conditioning import averaged, joined, with_systematic_noise
from casapurify.data.dataset import Dataset
from casapurify.data.stokes import Products, to_products
from casapurify.data.visibilities import Visibilities
from casapurify.imaging.instrument import is_by_station
from casapurify.imaging.job import Job
from casapurify.imaging.likelihood import Chunks, flattened

# Bytes for each row × channel: of a chunk while it is read or gridded, and of kept correlations.
WORKING_BYTES, _RAW_BYTES = 150, 48
_ROW_BYTES = 48
_SMALLEST_CHUNK, _USUAL_CHUNK = 1 << 14, 1 << 20
# Correlations are kept whenever they are this few, for the closure quantities and the diagnostics.
SMALL_DATA = 300_000


class Supply:
    """`dataset` is all of the selection; this rank reads its share."""

    def __init__(self, dataset: Dataset, job: Job, budget: float, ranks: Ranks, watch: Stopwatch) -> None:
        self._job, self._watch = job, watch
        self.observation = dataset.observation
        self.is_small = dataset.samples <= SMALL_DATA
        self._dataset = dataset = dataset.share(ranks.rank, ranks.size)
        self.effects: list[Effect] = []
        # Each chunk pays for a set of FFTs, so a large image wants large chunks.
        pixels = job.imsize[0] * job.imsize[1] if job.imsize else 0
        wanted = max(_USUAL_CHUNK, 2 * pixels)
        self.chunk_samples = int(max(_SMALLEST_CHUNK, min(wanted, budget / WORKING_BYTES)))
        rows = sum(len(piece.rows) for piece in dataset.pieces)
        self.kept_bytes = dataset.samples * 12 * len(job.stokes) + rows * _ROW_BYTES
        calibrating = bool(job.calibration.leakage or job.calibration.selfcal)
        raw_bytes = dataset.samples * _RAW_BYTES if calibrating or self.is_small else 0
        self.in_memory = self.kept_bytes + raw_bytes <= budget
        self.kept_bytes = (self.kept_bytes + raw_bytes) * self.in_memory
        self._keeps_raw = self.in_memory and raw_bytes > 0
        self._raw: list[Visibilities] | None = None

    def uncorrected(self) -> Iterable[Visibilities]:
        if self._raw is None and self._job.timebin:
            # Chunks may cut a bin in two. A weighted mean of means mends that.
            parts = joined(averaged(chunk, self._job.timebin) for chunk in self._read())
            self._raw = list(self._with_noise(averaged(chunk, self._job.timebin) for chunk in parts))
            self.is_small = self.is_small or sum(chunk.data[0].size for chunk in self._raw) <= SMALL_DATA
        elif self._raw is None and self._keeps_raw:
            self._raw = list(self._with_noise(self._read()))
        return self._with_noise(self._read()) if self._raw is None else self._raw

    def corrected(self) -> Iterator[Visibilities]:
        for chunk in self.uncorrected():
            for effect in self.effects:
                chunk = effect.correct(chunk)
            yield chunk
            del chunk

    def products(self) -> Chunks:
        """With the calibration as it stands now."""
        if not self.in_memory:
            return self._products
        kept = _consolidated(list(self._products()), self.chunk_samples)
        return lambda: kept

    def _products(self) -> Iterator[Products]:
        for chunk in self.corrected():
            with self._watch.stage("reading"):
                products = to_products(chunk, self._job.stokes, self._job.joint, self._job.mueller is not None)
                if is_by_station(self._job.mueller):
                    products = replace(products, origins=chunk.origins)
            del chunk
            yield products
            del products

    def _read(self) -> Iterator[Visibilities]:
        chunks = self._dataset.read(self.chunk_samples)
        while True:
            with self._watch.stage("reading"):
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield chunk
            del chunk

    def _with_noise(self, chunks: Iterable[Visibilities]) -> Iterable[Visibilities]:
        fraction = self._job.sysnoise
        return (with_systematic_noise(chunk, fraction) for chunk in chunks) if fraction else chunks


def _consolidated(chunks: list[Products], samples: int) -> list[Products]:
    """Many small windows would each pay for a whole set of FFTs: join them."""
    batches: list[list[Products]] = []
    open_batches: dict[bytes, list[Products]] = {}
    for chunk in chunks:
        if not len(chunk.response):
            continue
        batch = open_batches.get(key := chunk.response.tobytes())
        if batch is None or sum(part.data[0].size for part in (*batch, chunk)) > samples // 2:
            batches.append(batch := [])
            open_batches[key] = batch
        batch.append(chunk)
    return [flattened(batch) if len(batch) > 1 else batch[0] for batch in batches]
