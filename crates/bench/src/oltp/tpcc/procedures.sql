-- TPC-C's five transactions. They do what transactions.rs does, and both systems get this same text.

-- A customer is chosen by number or, if there is a name, as the middle one of those with that last name.
CREATE FUNCTION customer_of(w bigint, d bigint, c bigint, last_name text) RETURNS bigint STABLE LANGUAGE plpgsql AS $$
DECLARE
    matches bigint[];
BEGIN
    IF last_name IS NULL THEN
        RETURN c;
    END IF;
    matches := ARRAY(SELECT c_id FROM customer WHERE c_w_id = w AND c_d_id = d AND c_last = last_name ORDER BY c_first);
    RETURN matches[cardinality(matches) / 2 + 1];
END $$;

CREATE PROCEDURE new_order(
    w bigint, d bigint, c bigint, items bigint[], suppliers bigint[], quantities bigint[],
    INOUT order_id bigint DEFAULT NULL, INOUT total bigint DEFAULT 0,
    INOUT last_name text DEFAULT NULL, INOUT credit text DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    district_tax bigint;
    warehouse_tax bigint;
    discount bigint;
    price bigint;
    item_name text;
    item_data text;
    note text;
    left_over bigint;
    stock_data text;
    item_id bigint;
    supplier bigint;
    quantity bigint;
BEGIN
    UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = w AND d_id = d
        RETURNING d_next_o_id - 1, d_tax INTO order_id, district_tax;
    SELECT c_discount, c_last, c_credit, w_tax INTO discount, last_name, credit, warehouse_tax
        FROM customer, warehouse WHERE w_id = w AND c_w_id = w AND c_d_id = d AND c_id = c;
    INSERT INTO orders VALUES (w, d, order_id, c, CURRENT_TIMESTAMP, NULL, cardinality(items), (w = ALL (suppliers))::int);
    INSERT INTO new_order VALUES (w, d, order_id);
    FOR line IN 1..cardinality(items) LOOP
        item_id := items[line];
        supplier := suppliers[line];
        quantity := quantities[line];
        SELECT i_price, i_name, i_data INTO price, item_name, item_data FROM item WHERE i_id = item_id;
        IF NOT FOUND THEN
            RAISE no_data_found;
        END IF;
        UPDATE stock
            SET s_quantity = s_quantity - quantity + CASE WHEN s_quantity < quantity + 10 THEN 91 ELSE 0 END,
                s_ytd = s_ytd + quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + (supplier <> w)::int
            WHERE s_w_id = supplier AND s_i_id = item_id
            RETURNING substr(s_dist, (24 * d - 23)::int, 24), s_quantity, s_data INTO note, left_over, stock_data;
        INSERT INTO order_line VALUES (w, d, order_id, line, item_id, supplier, NULL, quantity, quantity * price, note);
        total := total + quantity * price;
    END LOOP;
    total := total * (10000 - discount) / 10000 * (10000 + warehouse_tax + district_tax) / 10000;
END $$;

CREATE PROCEDURE payment(
    w bigint, d bigint, c_w bigint, c_d bigint, c bigint, last_name text, amount bigint,
    INOUT first_name text DEFAULT NULL, INOUT address text DEFAULT NULL, INOUT balance bigint DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    warehouse_name text;
    district_name text;
BEGIN
    UPDATE warehouse SET w_ytd = w_ytd + amount WHERE w_id = w RETURNING w_name INTO warehouse_name;
    UPDATE district SET d_ytd = d_ytd + amount WHERE d_w_id = w AND d_id = d RETURNING d_name INTO district_name;
    c := customer_of(c_w, c_d, c, last_name);
    UPDATE customer
        SET c_balance = c_balance - amount, c_ytd_payment = c_ytd_payment + amount, c_payment_cnt = c_payment_cnt + 1,
            c_data = CASE WHEN c_credit = 'BC' THEN substr(concat_ws(' ', c, c_d, c_w, d, w, amount, c_data), 1, 500) ELSE c_data END
        WHERE c_w_id = c_w AND c_d_id = c_d AND c_id = c
        RETURNING c_first, c_address, c_balance INTO first_name, address, balance;
    INSERT INTO history VALUES (c_w, c_d, c, w, d, CURRENT_TIMESTAMP, amount, warehouse_name || '    ' || district_name);
END $$;

CREATE PROCEDURE order_status(
    w bigint, d bigint, c bigint, last_name text,
    INOUT balance bigint DEFAULT NULL, INOUT order_id bigint DEFAULT NULL, INOUT carrier bigint DEFAULT NULL,
    INOUT items bigint[] DEFAULT NULL, INOUT quantities bigint[] DEFAULT NULL, INOUT amounts bigint[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
BEGIN
    c := customer_of(w, d, c, last_name);
    SELECT c_balance INTO balance FROM customer WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    SELECT o_id, o_carrier_id INTO order_id, carrier FROM orders WHERE o_w_id = w AND o_d_id = d AND o_c_id = c
        ORDER BY o_id DESC LIMIT 1;
    SELECT array_agg(ol_i_id), array_agg(ol_quantity), array_agg(ol_amount) INTO items, quantities, amounts
        FROM order_line WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = order_id;
END $$;

CREATE PROCEDURE delivery(w bigint, carrier bigint) LANGUAGE plpgsql AS $$
DECLARE
    order_id bigint;
    c bigint;
    total bigint;
BEGIN
    FOR d IN 1..10 LOOP
        DELETE FROM new_order WHERE no_w_id = w AND no_d_id = d
            AND no_o_id = (SELECT min(no_o_id) FROM new_order WHERE no_w_id = w AND no_d_id = d)
            RETURNING no_o_id INTO order_id;
        CONTINUE WHEN NOT FOUND;
        UPDATE orders SET o_carrier_id = carrier WHERE o_w_id = w AND o_d_id = d AND o_id = order_id RETURNING o_c_id INTO c;
        WITH lines AS (
            UPDATE order_line SET ol_delivery_d = CURRENT_TIMESTAMP WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = order_id
            RETURNING ol_amount
        )
        SELECT sum(ol_amount) INTO total FROM lines;
        UPDATE customer SET c_balance = c_balance + total, c_delivery_cnt = c_delivery_cnt + 1
            WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    END LOOP;
END $$;

CREATE PROCEDURE stock_level(w bigint, d bigint, threshold bigint, INOUT low bigint DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    next_order bigint;
BEGIN
    SELECT d_next_o_id INTO next_order FROM district WHERE d_w_id = w AND d_id = d;
    SELECT count(DISTINCT s_i_id) INTO low FROM order_line JOIN stock ON s_w_id = w AND s_i_id = ol_i_id
        WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id BETWEEN next_order - 20 AND next_order - 1 AND s_quantity < threshold;
END $$;
