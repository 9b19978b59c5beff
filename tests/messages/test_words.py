"""One note, in the words of each front."""

import json
import pickle

from bis.errors import BisError, ChoiceError
from bis.messages import COMMAND_LINE, PYTHON, AddOption, Command, Note, Option, RunCommand, Severity, joined

THIN_LAYERS = Note.warning("most layers are 200 cm thick.", "If those are mm, " + AddOption("depth_unit", "mm") + ".")


def test_a_remedy_names_its_option_in_the_words_of_each_front():
    assert THIN_LAYERS.said(COMMAND_LINE).endswith("If those are mm, add --depth-unit mm.")
    assert THIN_LAYERS == "Warning: most layers are 200 cm thick. If those are mm, add depth_unit='mm'."
    assert (THIN_LAYERS.severity, THIN_LAYERS.remedy.options) == (Severity.WARNING, ["depth_unit"])


def test_values_are_written_as_each_front_takes_them():
    options = [Option("value", {"clay": "Clay %"}), Option("depth", [0.0, 30.0]), Option("replace", True), Option("x")]
    assert joined(", ", options).said(COMMAND_LINE) == "--value 'clay=Clay %', --depth 0 30, --replace, --x"
    assert joined(", ", options).said(PYTHON) == "value={'clay': 'Clay %'}, depth=[0.0, 30.0], replace=True, `x`"


def test_a_step_that_starts_a_sentence_has_a_capital():
    words = "It is stale. " + RunCommand("regenerate", refit=True) + ", or see " + Command("log") + "."
    assert words.said(COMMAND_LINE) == "It is stale. Run `bis regenerate --refit`, or see `bis log`."
    assert words.said(PYTHON) == "It is stale. Run `regenerate(refit=True)`, or see `bis log`."


def test_a_users_text_is_never_taken_for_an_option_or_a_warning():
    note = Note("The column 'Warning: --replace {0}' was not loaded.")
    assert not note.is_warning
    assert note.said(PYTHON) == note.said(COMMAND_LINE) == "The column 'Warning: --replace {0}' was not loaded."


def test_a_note_is_the_same_after_it_was_stored_or_sent():
    note = Note.warning("it is held.", RunCommand("regenerate", "peat", refit=True) + " or " + THIN_LAYERS.remedy)
    for copy in (Note.of_record(json.loads(json.dumps(note.as_record()))), pickle.loads(pickle.dumps(note))):
        assert (copy.severity, copy.said(COMMAND_LINE), copy) == (note.severity, note.said(COMMAND_LINE), note)


def test_a_refusal_keeps_its_parts_on_the_way_back_from_a_worker():
    refusal = ChoiceError("It has two layers.", "Choose one with " + Option("layer") + ".", "layer", ["a", "b"])
    copy = pickle.loads(pickle.dumps(refusal))
    assert isinstance(copy, BisError)
    assert (copy.choices, str(copy.cause)) == (["a", "b"], "It has two layers.")
    assert copy.note.said(COMMAND_LINE) == "It has two layers. Choose one with --layer."
