"""Tools that know nothing of radio: tensor algebra, batches, precision, errors and memory."""
