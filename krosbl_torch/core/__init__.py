"""General tools with no radio physics: tensor algebra, batches, precision, errors and memory."""
