"""The built-in reaction networks."""

from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import Geometric, Reaction, positive_count


def _epidemic(name: str, species: str, population: int, *reactions: Reaction) -> Network:
    """A closed population, in which an infection moves a person from S to the second species."""
    size = positive_count(population, "population")
    each = Reaction({"S": -1, species[1]: 1}, "beta * S * I / N", name="infection"), *reactions
    return Network(dict.fromkeys(species, size), each, {"N": size}, name=name, population=size)


def sir(population: int) -> Network:
    """Susceptible, infected, recovered. The species are S and I.

    The reactions are `infection`, at rate `beta * S * I / N`, and `recovery`, at rate `alpha * I`.
    """
    return _epidemic("SIR", "SI", population, Reaction({"I": -1}, "alpha * I", name="recovery"))


def sis(population: int) -> Network:
    """As `sir`, but a `recovery` makes a person susceptible again."""
    recovery = Reaction({"S": 1, "I": -1}, "alpha * I", name="recovery")
    return _epidemic("SIS", "SI", population, recovery)


def seir(population: int) -> Network:
    """As `sir`, with an exposed stage E that ends in `onset`, at rate `sigma * E`."""
    onset = Reaction({"E": -1, "I": 1}, "sigma * E", name="onset")
    recovery = Reaction({"I": -1}, "alpha * I", name="recovery")
    return _epidemic("SEIR", "SEI", population, onset, recovery)


def predator_prey(x_max: int, y_max: int | None = None) -> Network:
    """Prey X with carrying capacity `x_max`, and predators Y, cut off at `y_max`.

    The reactions are `consumption`, at rate `beta * X * Y`, `death`, at rate `delta * Y`, and
    `birth`, at rate `alpha * X * (1 - X / x_max)`.
    """
    return Network(
        {"X": positive_count(x_max, "x_max"), "Y": y_max},
        [
            Reaction({"X": -1, "Y": 1}, "beta * X * Y", name="consumption"),
            Reaction({"Y": -1}, "delta * Y", name="death"),
            Reaction({"X": 1}, "alpha * X * (1 - X / K)", name="birth"),
        ],
        {"K": x_max},
        name="predator-prey",
    )


def birth_death(x_max: int | None = None) -> Network:
    """One species X, with `birth` at rate `beta * X` and `death` at rate `delta * X`."""
    return Network(
        {"X": x_max},
        [
            Reaction({"X": 1}, "beta * X", name="birth"),
            Reaction({"X": -1}, "delta * X", name="death"),
        ],
        name="birth-death",
    )


def telegraph(alleles: int = 1) -> Network:
    """A gene that switches on and off, with G active alleles and mRNA M.

    The reactions are `activation`, at rate `k_on * (alleles - G)`, `inactivation`, at rate
    `k_off * G`, `transcription`, at rate `k_m * G`, and `mrna_decay`, at rate `d_m * M`.
    """
    copies = positive_count(alleles, "alleles")
    return Network(
        {"G": copies, "M": None},
        [
            Reaction({"G": 1}, "k_on * (alleles - G)", name="activation"),
            Reaction({"G": -1}, "k_off * G", name="inactivation"),
            Reaction({"M": 1}, "k_m * G", name="transcription"),
            Reaction({"M": -1}, "d_m * M", name="mrna_decay"),
        ],
        {"alleles": copies},
        name="telegraph",
    )


def bursty(*, nascent: bool = False) -> Network:
    """A gene whose mRNA M comes in instant bursts: the telegraph model with very short on times.

    The reactions are `burst`, at rate `k_burst`, which makes a geometric number of molecules with
    the mean `burst_size`, and `mrna_decay`, at rate `d_m * M`.

    Args:
        nascent: Whether bursts make unspliced RNA, U. `splicing` turns it into M, at rate
            `k_splice * U`.
    """
    made = "U" if nascent else "M"
    burst = Reaction({made: Geometric("burst_size")}, "k_burst", name="burst")
    splicing = [Reaction({"U": -1, "M": 1}, "k_splice * U", name="splicing")] if nascent else []
    decay = Reaction({"M": -1}, "d_m * M", name="mrna_decay")
    return Network(dict.fromkeys([made, "M"]), [burst, *splicing, decay], name="bursty")


def gene_expression(m_max: int | None = None, p_max: int | None = None) -> Network:
    """Two-stage gene expression, with mRNA M and protein P.

    The reactions are `transcription`, at rate `k_m`, `translation`, at rate `k_p * M`,
    `mrna_decay`, at rate `d_m * M`, and `protein_decay`, at rate `d_p * P`.
    """
    return Network(
        {"M": m_max, "P": p_max},
        [
            Reaction({"M": 1}, "k_m", name="transcription"),
            Reaction({"P": 1}, "k_p * M", name="translation"),
            Reaction({"M": -1}, "d_m * M", name="mrna_decay"),
            Reaction({"P": -1}, "d_p * P", name="protein_decay"),
        ],
        name="gene expression",
    )
