"""The sizes beyond which input is refused, all well above real use. docs/formats.md lists them."""

MAX_UTTERANCE_SECONDS = 1800
MAX_UTTERANCE_SAMPLES = MAX_UTTERANCE_SECONDS * 192_000  # so that higher rates allow less time
MAX_UTTERANCE_FRAMES = MAX_UTTERANCE_SECONDS * 200
MAX_TRELLIS_CELLS = 200_000_000  # frames × HMMs × steps of one utterance in Baum-Welch, at eight bytes each
MAX_DELTA_WINDOW = 50  # frames on each side, for differences and splicing

MAX_LATTICE_ARCS = 10_000_000
MAX_LATTICE_TIME_FRAMES = 100_000_000  # a node's time, which may count from the start of a long recording
MAX_ALIGNED_FRAMES = 50_000_000  # summed over the arcs of one lattice
MAX_NETWORK_WORK = 20_000_000  # links followed; some weighted networks have no finite deterministic form

MAX_FILE_BYTES = 2 << 30  # of what is read whole, once gunzipped, and of a pipe
MAX_LARGE_FILE_BYTES = 16 << 30  # an ARPA file, or a gzipped Kaldi archive; a plain archive has no limit
MAX_GZIP_RATIO = 200  # real files reach about 20, and deflate's limit is 1,000
ALWAYS_GUNZIPPED_BYTES = 64 << 20  # whatever the ratio

MAX_NGRAM_ORDER = 32
MAX_HMM_STATES = 256
MAX_TEE_PHONES = 8  # in one pronunciation; each doubles its spellings
MAX_TRIPHONES = 1 << 30  # left contexts × phones × right contexts, in a table of four bytes each
MAX_PHONE_ID = 1 << 20
MAX_NESTED_ALTERNATIVES = 20
MAX_PARENT_TRANSFORMS = 16
