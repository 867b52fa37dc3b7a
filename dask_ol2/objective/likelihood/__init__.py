"""Any loss that is a sum over rows: its gradient, its local quadratic model and its certificate."""
