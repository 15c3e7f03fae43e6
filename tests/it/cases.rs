//! Small inputs with their right results, one sample for each kind of fault.
