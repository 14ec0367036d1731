"""From a source and options to a study, and the notes that preparing it gives."""

from ._arguments import file_format, groups_in, names_in, pop_ids, storable, study_options
from ._studies import check_has_scores, is_built_in, name_of, study_of
from ._terms import COMMAND_DEFAULT_GAP, Terms, Wording, suits_published_method
