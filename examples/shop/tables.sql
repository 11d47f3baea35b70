CREATE TABLE product (
    id serial PRIMARY KEY,
    name text NOT NULL UNIQUE,
    price numeric(8, 2) NOT NULL CHECK (price >= 0)
);

CREATE TABLE stock (
    product_id int PRIMARY KEY REFERENCES product,
    units int NOT NULL CHECK (units >= 0)
);

CREATE TABLE orders (
    id serial PRIMARY KEY,
    customer text NOT NULL,
    total numeric(10, 2) NOT NULL DEFAULT 0,
    placed timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE line (
    id serial PRIMARY KEY,
    order_id int NOT NULL REFERENCES orders ON DELETE CASCADE,
    product_id int NOT NULL REFERENCES product,
    quantity int NOT NULL CHECK (quantity > 0),
    amount numeric(10, 2) NOT NULL
);
CREATE INDEX ON line (order_id);

-- It outlives the orders, so it has no foreign key.
CREATE TABLE ledger (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    order_id int NOT NULL,
    product_id int NOT NULL,
    amount numeric(10, 2) NOT NULL,
    posted timestamptz NOT NULL DEFAULT now()
);

-- The app writes only lines. This keeps the order's total, the stock and the ledger in step with them.
CREATE FUNCTION account_for_line() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP <> 'INSERT' THEN
        UPDATE orders SET total = total - OLD.amount WHERE id = OLD.order_id;
        UPDATE stock SET units = units + OLD.quantity WHERE product_id = OLD.product_id;
        INSERT INTO ledger (order_id, product_id, amount) VALUES (OLD.order_id, OLD.product_id, -OLD.amount);
    END IF;
    IF TG_OP <> 'DELETE' THEN
        UPDATE orders SET total = total + NEW.amount WHERE id = NEW.order_id;
        UPDATE stock SET units = units - NEW.quantity WHERE product_id = NEW.product_id;
        INSERT INTO ledger (order_id, product_id, amount) VALUES (NEW.order_id, NEW.product_id, NEW.amount);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER account_for_line AFTER INSERT OR UPDATE OR DELETE ON line
    FOR EACH ROW EXECUTE FUNCTION account_for_line();
